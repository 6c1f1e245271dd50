//! What a request costs, and when it gets that back.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use http::StatusCode;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tower_weir::{Call, Limiter, RequestHead};
use weir_tests::{Request, count_status, eventually_async, serve};

use crate::rig::{Rig, policy, sandbox, tally};

on_both_stores!(
    code_computes_the_cost_of_each_request,
    a_cost_over_the_limit_is_denied_with_no_promise,
    a_fast_bucket_refills_in_full,
    of_50_wrong_passwords_at_once_5_reach_the_handler,
    a_success_is_refunded,
);

const LOGIN: &str = "rules: [{name: login, match: '*', key: ip, limit: 5/15m, refund_on: 2xx}]";

fn rows(request: &RequestHead<'_>) -> u64 {
    request.uri().path().trim_start_matches('/').parse().unwrap_or(1)
}

async fn code_computes_the_cost_of_each_request(rig: Rig) {
    let yaml = "
rules:
  - {name: rows, match: '*', limit: 10/minute, cost: 3, refund_on: 5xx}
  - {name: requests, match: '*', limit: 100/minute}
";
    let limiter = rig.builder(policy(yaml)).await.cost("Rows", rows).build().unwrap();
    let server = sandbox(&limiter).await;
    for (path, status, remaining) in [
        ("/4", 200, 6),
        ("/5?status=500", 500, 6),
        ("/7", 429, 6),
        ("/18446744073709551615", 429, 6),
        ("/6", 200, 0),
        ("/0", 200, 0),
    ] {
        let response = server.client().get(path).await;
        let found = (response.status.as_u16(), response.number("x-ratelimit-remaining"));
        assert_eq!(found, (status, remaining), "{path}");
    }
    let denied = server.client().get("/7").await;
    assert_eq!(denied.json()["details"]["current"], 17);
    assert!(denied.header("ratelimit").unwrap().contains(r#""requests.per_minute";r=96;"#));

    // A call's own cost comes first, then the computed one; with no request, the rule's.
    let request = http::Request::get("/2").body(()).unwrap();
    let call = || Call::new("rows").with_subject("job");
    for (call, used) in [
        (call().with_request(&request).with_cost(1), 1),
        (call().with_request(&request), 3),
        (call(), 6),
    ] {
        assert_eq!(limiter.check(&call).await.unwrap().tightest().unwrap().used(), used);
    }
}

#[test]
fn a_cost_for_a_rule_that_is_not_there_stops_the_build() {
    let error = Limiter::builder(policy(LOGIN)).cost("export", rows).build().unwrap_err();
    assert!(error.to_string().contains(r#"no rule named "export""#), "{error}");
}

async fn a_cost_over_the_limit_is_denied_with_no_promise(rig: Rig) {
    for algorithm in ["fixed", "calendar", "sliding", "token-bucket"] {
        let yaml = format!(
            "rules: [{{name: {algorithm}, match: '*', limit: [10/minute, 150/day], algorithm: {algorithm}}}]"
        );
        let limiter = rig.builder(policy(&yaml)).await.cost(algorithm, rows).build().unwrap();
        let server = sandbox(&limiter).await;
        let denied = server.client().get("/100").await;
        assert_eq!((denied.status.as_u16(), denied.header("retry-after")), (429, None));
        assert_eq!(
            denied.json()["details"],
            json!({"limit_type": "per_minute", "current": 100, "max": 10, "retry_after": null})
        );
        assert_eq!(server.client().get("/10").await.status, 200, "{algorithm}");
    }
}

async fn a_fast_bucket_refills_in_full(rig: Rig) {
    let limiter =
        rig.limiter("rules: [{name: fast, limit: 4000/second, algorithm: token-bucket}]").await;
    for _ in 0..2 {
        let mut tasks = JoinSet::new();
        for _ in 0..50 {
            let limiter = limiter.clone();
            tasks.spawn(async move {
                let (call, mut passed) = (Call::new("fast").with_subject("job"), 0);
                for _ in 0..82 {
                    passed += usize::from(limiter.check(&call).await.unwrap().is_allowed());
                }
                passed
            });
        }
        assert_eq!(tasks.join_all().await.into_iter().sum::<usize>(), 4_000);
        rig.advance(1);
    }
}

async fn of_50_wrong_passwords_at_once_5_reach_the_handler(rig: Rig) {
    let (reached, gate) = (Arc::new(AtomicUsize::new(0)), Arc::new(Semaphore::new(0)));
    let handler = {
        let (reached, gate) = (reached.clone(), gate.clone());
        move || async move {
            reached.fetch_add(1, SeqCst);
            gate.acquire().await.unwrap().forget();
            StatusCode::UNAUTHORIZED
        }
    };
    let server =
        serve(Router::new().fallback(handler).layer(rig.limiter(LOGIN).await.layer())).await;
    let (mut attempts, mut responses) = (JoinSet::new(), Vec::new());
    for _ in 0..50 {
        let client = server.client();
        attempts.spawn(async move { client.post("/").await });
    }
    // No handler ends before every attempt is decided.
    eventually_async("all are decided", async || {
        responses.extend(std::iter::from_fn(|| attempts.try_join_next()).map(Result::unwrap));
        responses.len() + reached.load(SeqCst) == 50
    })
    .await;
    gate.add_permits(50);
    responses.extend(attempts.join_all().await);
    assert_eq!(reached.load(SeqCst), 5);
    assert_eq!((count_status(&responses, 401), count_status(&responses, 429)), (5, 45));
}

async fn a_success_is_refunded(rig: Rig) {
    let server = rig.serve(LOGIN).await;
    let (client, wrong) = (server.client(), Request::post("/?status=401"));
    assert_eq!(tally(&client, 3, &wrong).await, [(401, 3)]);
    assert_eq!(tally(&client, 20, &Request::post("/")).await, [(200, 20)]);
    assert_eq!(tally(&client, 3, &wrong).await, [(401, 2), (429, 1)]);
}

#[test]
fn a_reload_cannot_rename_a_rule_whose_cost_is_computed() {
    let named = |name| policy(&format!("rules: [{{name: {name}, match: '*', limit: 9/hour}}]"));
    let limiter = Limiter::builder(named("export")).cost("export", rows).build().unwrap();
    let error = limiter.reload(named("exports")).unwrap_err();
    assert!(error.to_string().contains(r#"no rule named "export""#), "{error}");
    assert_eq!(limiter.policy(), named("export"));
}
