//! `on_store_error`, rule by rule.

use tower_weir::store::Health;
use weir_tests::Request;

use crate::rig::{Rig, limit_headers, repeat, runs, sandbox, tally, until_health};

const RULES: &str = "
on_store_error: allow
rules:
  - {name: open, match: [/allow, /allow+deny, /allow+local], limit: 1/minute}
  - {name: closed, match: [/deny, /allow+deny, /local+deny], limit: 5/minute, on_store_error: deny}
  - name: nearby
    match: [/local, /allow+local, /local+deny]
    limit: 3/minute
    on_store_error: local
    refund_on: 5xx
    reset_on: 204
  - {name: trial, match: '*', limit: 1/minute, on_store_error: deny, shadow: true}
";

#[tokio::test]
async fn allow_lets_requests_by_uncounted() {
    let rig = Rig::redis_down();
    let limiter = rig.limiter(RULES).await;
    let (server, request) = (sandbox(&limiter).await, Request::get("/allow"));
    let responses = repeat(&server.client(), 10, &request).await;
    assert_eq!((runs(&responses), limit_headers(&responses[9])), (vec![(200, 10)], vec![]));

    rig.server().launch();
    until_health(&limiter, Health::Up).await;
    assert_eq!(tally(&server.client(), 2, &request).await, [(200, 1), (429, 1)]);
}

#[tokio::test]
async fn local_gives_each_process_the_whole_limit() {
    let rig = Rig::redis_down();
    for _ in 0..2 {
        let server = rig.serve(RULES).await;
        let responses = repeat(&server.client(), 4, &Request::get("/local")).await;
        assert_eq!(runs(&responses), [(200, 3), (429, 1)]);
        assert_eq!(responses[0].number("x-ratelimit-remaining"), 2);
        assert_eq!(responses[3].number("retry-after"), 60);
    }
}

#[tokio::test]
async fn local_counters_are_refunded_cleared_and_freed_like_any() {
    let rig = Rig::redis_down();
    let server = rig.serve(RULES).await;
    let (client, plain) = (server.client(), Request::get("/local"));
    assert_eq!(tally(&client, 2, &plain).await, [(200, 2)]);
    assert_eq!(tally(&client, 5, &Request::get("/local?status=500")).await, [(500, 5)]);
    assert_eq!(client.get("/local?status=204").await.status, 204);
    assert_eq!(tally(&client, 4, &plain).await, [(200, 3), (429, 1)]);
    rig.advance(60);
    assert_eq!(client.send(plain).await.status, 200);
}

#[tokio::test]
async fn where_rules_disagree_refusal_wins_and_costs_nothing() {
    let rig = Rig::redis_down();
    let server = rig.serve(RULES).await;
    let client = server.client();
    for path in ["/deny", "/allow+deny", "/local+deny"] {
        assert_eq!(tally(&client, 4, &Request::get(path)).await, [(503, 4)], "{path}");
    }
    assert_eq!(tally(&client, 4, &Request::get("/allow+local")).await, [(200, 3), (429, 1)]);
}

#[tokio::test]
async fn a_missing_identity_is_refused_even_where_an_outage_is_not() {
    let rig = Rig::redis_down();
    for choice in ["allow", "local", "deny"] {
        let yaml = format!(
            "on_store_error: {choice}\nrules: [{{name: a, match: '*', key: user, limit: 5/minute}}]"
        );
        let response = rig.serve(&yaml).await.client().get("/").await;
        assert_eq!(response.json()["details"]["reason"], "identity_missing", "{choice}");
    }
}
