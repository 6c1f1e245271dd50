//! `examples/marketplace`, over GraphQL.

use serde_json::{Value, json};
use weir_tests::{Request, Response};

use crate::marketplace::{message, start};
use crate::rig::{Rig, limit_headers, repeat, tally, token, user};

on_both_stores!(
    each_field_shares_its_budget_with_rest,
    details_and_headers_are_those_of_rest,
    each_alias_is_charged,
    each_entry_of_a_batch_is_charged,
    staff_meet_the_floor_here_too,
);

const SEARCH: &str = r#"{ field: search(text: "lamp") }"#;

fn graphql(query: &str) -> Request {
    Request::post("/graphql").json(&json!({"query": query}))
}

/// Each guarded field, with its REST twin and their amount.
fn twins() -> [(Request, Request, usize); 3] {
    [
        (graphql(SEARCH), Request::get("/search"), 60),
        (
            graphql(r#"mutation { field: sendMessage(to: "alice") }"#).bearer(user("bob")),
            message("alice", "bob"),
            20,
        ),
        (
            graphql("mutation { field: checkout(operation: PAY) }").bearer(user("carol")),
            Request::post("/checkout/pay").bearer(user("carol")),
            10,
        ),
    ]
}

fn resolved(response: &Response) -> bool {
    !response.json()["data"]["field"].is_null()
}

async fn each_field_shares_its_budget_with_rest(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    for (field, rest, amount) in twins() {
        assert_eq!(tally(&client, amount - 2, &rest).await, [(200, amount - 2)]);
        let responses = repeat(&client, 3, &field).await;
        assert_eq!(responses.iter().map(resolved).collect::<Vec<_>>(), [true, true, false]);
        assert_eq!(client.send(rest).await.status, 429);
    }
    let quote = graphql("mutation { field: checkout(operation: QUOTE) }").bearer(user("carol"));
    assert_eq!(client.send(quote).await.json(), json!({"data": {"field": "Done: quote"}}));
}

async fn details_and_headers_are_those_of_rest(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    for (field, rest, amount) in twins() {
        let (unused, _) = start(&Rig::memory()).await;
        let by_rest = unused.client().send(rest.clone()).await;
        assert_eq!(limit_headers(&client.send(field.clone()).await), limit_headers(&by_rest));

        tally(&client, amount - 1, &rest).await;
        let (by_field, by_rest) = (client.send(field).await, client.send(rest).await);
        let (error, body) = (&by_field.json()["errors"][0], by_rest.json());
        assert_eq!(body["details"]["max"], amount);
        assert_eq!(error["message"], body["message"]);
        assert_eq!(
            error["extensions"],
            json!({"code": "RATE_LIMITED", "details": body["details"]})
        );
        for name in
            ["retry-after", "x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"]
        {
            assert_eq!(by_field.number(name), by_rest.number(name), "{name}");
        }
        assert_eq!(by_field.header("ratelimit-policy"), by_rest.header("ratelimit-policy"));
        assert_eq!(by_field.header("cache-control"), Some("no-store"));
    }
}

async fn each_alias_is_charged(rig: Rig) {
    let (server, _) = start(&rig).await;
    let aliases = |count: usize, field: &str| -> String {
        (0..count).map(|n| format!("a{n}: {field} ")).collect()
    };
    for (query, passed) in [
        (format!("{{ {} }}", aliases(65, r#"search(text: "lamp")"#)), 60),
        (format!("mutation {{ {} }}", aliases(25, r#"sendMessage(to: "bob")"#)), 20),
    ] {
        let response = server.client().send(graphql(&query).bearer(user("alice"))).await;
        let body = response.json();
        let data = body["data"].as_object().unwrap_or_else(|| panic!("no data in {body}"));
        assert_eq!(data.values().filter(|value| !value.is_null()).count(), passed);
        assert_eq!(body["errors"].as_array().unwrap().len(), 5);
        assert_eq!(response.number("x-ratelimit-remaining"), 0);
        assert!(response.header("retry-after").is_some());
    }
}

async fn each_entry_of_a_batch_is_charged(rig: Rig) {
    let (server, _) = start(&rig).await;
    let batch = |count| {
        let entries = vec![json!({"query": "mutation { checkout(operation: PAY) }"}); count];
        Request::post("/graphql").bearer(user("alice")).json(&Value::Array(entries))
    };
    assert_eq!(server.client().send(batch(11)).await.status, 413);
    for (passed, remaining) in [(7, 3), (3, 0)] {
        let response = server.client().send(batch(7)).await;
        assert_eq!(response.text().matches("Done: pay").count(), passed);
        assert_eq!(response.text().matches("RATE_LIMITED").count(), 7 - passed);
        assert_eq!(response.number("x-ratelimit-remaining"), remaining);
    }
}

async fn staff_meet_the_floor_here_too(rig: Rig) {
    let (server, _) = start(&rig).await;
    let staff = graphql(SEARCH).bearer(token(json!({"sub": "sam", "roles": "staff"})));
    let responses = repeat(&server.client(), 122, &staff).await;
    assert_eq!(responses.iter().filter(|response| resolved(response)).count(), 120);
}

#[tokio::test]
async fn an_anonymous_mutation_is_refused() {
    let (server, _) = start(&Rig::memory()).await;
    let response =
        server.client().send(graphql(r#"mutation { field: sendMessage(to: "bob") }"#)).await;
    assert!(!resolved(&response));
    assert_eq!(
        response.json()["errors"][0]["extensions"]["details"],
        json!({"reason": "identity_missing"})
    );
}
