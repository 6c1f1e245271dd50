//! What becomes of a charge once the handler has run, or has not.

use std::sync::Arc;

use axum::body::Body;
use axum::{Router, routing};
use tokio::sync::Notify;
use tower::ServiceExt;

use crate::support::*;

on_both_stores!(
    the_listed_statuses_give_the_charge_back,
    a_reset_clears_one_subject_under_one_rule,
    a_late_refund_makes_no_room_in_the_next_window,
    a_late_refund_makes_no_room_in_a_bucket_that_has_refilled,
    a_cancelled_request_keeps_its_charge,
    a_handler_that_panics_keeps_its_charge,
);

const REFUNDING: &str =
    "rules: [{name: r, match: '*', key: global, cost: 2, limit: 6/minute, refund_on: [422, 5xx]}]";

async fn the_listed_statuses_give_the_charge_back(stage: &Stage) {
    let app = stage.app(REFUNDING).await;
    for (status, left) in [(200, 4), (422, 4), (500, 4), (599, 4), (421, 2), (429, 0)] {
        let response = app.send(get(format!("/?status={status}"))).await;
        assert_eq!(response.status, status);
        assert_eq!(response.number("x-ratelimit-remaining"), left, "after a {status}");
    }
    assert_eq!(app.status(get("/?status=500")).await, 429);
}

async fn a_reset_clears_one_subject_under_one_rule(stage: &Stage) {
    let app = stage
        .app(
            "rules:
              - {name: login, match: '*', limit: [3/15m, 4/day], reset_on: 2xx}
              - {name: all, match: '*', limit: 99/minute}",
        )
        .await;
    let wrong = |user| post("/?status=401").user(user);
    assert_eq!(app.passes(2, wrong("ann")).await + app.passes(2, wrong("bob")).await, 4);
    assert_eq!(app.status(post("/").user("ann")).await, 200);
    assert_eq!(app.passes(5, wrong("ann")).await, 3);
    assert_eq!(app.status(post("/").user("ann")).await, 429);

    let seen = app.seen(post("/").user("bob")).await;
    assert_eq!(seen["used"], serde_json::json!({"login": 3, "all": 3}));
    assert_eq!(app.seen(post("/").user("bob")).await["used"]["all"], 4);
}

/// `/held` says when it has been entered, and answers 500 when told to.
async fn with_held_route(stage: &Stage, yaml: &str) -> (Router, Arc<Notify>, Arc<Notify>) {
    let (entered, release) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
    let signals = (entered.clone(), release.clone());
    let held = routing::get(move || async move {
        signals.0.notify_one();
        signals.1.notified().await;
        http::StatusCode::INTERNAL_SERVER_ERROR
    });
    let router = Router::new().route("/held", held).fallback(echo);
    (router.layer(stage.limiter(yaml).await.layer()), entered, release)
}

fn held() -> http::Request<Body> {
    http::Request::get("/held").body(Body::empty()).unwrap()
}

async fn a_late_refund_makes_no_room_in_the_next_window(stage: &Stage) {
    let (router, entered, release) = with_held_route(stage, REFUNDING).await;
    let slow = tokio::spawn(router.clone().oneshot(held()));
    entered.notified().await;
    stage.wait(60);
    let app = App::new(router).await;
    assert_eq!(app.passes(3, get("/")).await, 3);
    release.notify_one();
    assert_eq!(slow.await.unwrap().unwrap().status(), 500);
    assert_eq!(app.status(get("/")).await, 429);
}

async fn a_late_refund_makes_no_room_in_a_bucket_that_has_refilled(stage: &Stage) {
    let yaml = REFUNDING.replace("cost: 2", "cost: 2, algorithm: token-bucket");
    let (router, entered, release) = with_held_route(stage, &yaml).await;
    let (slow, app) = (tokio::spawn(router.clone().oneshot(held())), App::new(router).await);
    entered.notified().await;
    assert_eq!(app.passes(3, get("/")).await, 2);
    stage.wait(20);
    assert_eq!(app.passes(3, get("/")).await, 1);
    release.notify_one();
    assert_eq!(slow.await.unwrap().unwrap().status(), 500);
    assert_eq!(app.status(get("/")).await, 429);
}

async fn a_cancelled_request_keeps_its_charge(stage: &Stage) {
    let (router, entered, _) = with_held_route(stage, REFUNDING).await;
    let request = tokio::spawn(router.clone().oneshot(held()));
    entered.notified().await;
    request.abort();
    assert!(request.await.unwrap_err().is_cancelled());
    assert_eq!(App::new(router).await.passes(4, get("/")).await, 2);
}

async fn a_handler_that_panics_keeps_its_charge(stage: &Stage) {
    async fn broken() {
        panic!("the handler is broken on purpose");
    }
    let router = Router::new().route("/broken", routing::get(broken)).fallback(echo);
    let app = App::new(router.layer(stage.limiter(REFUNDING).await.layer())).await;
    assert!(app.client.try_send(get("/broken")).await.is_err());
    assert_eq!(app.passes(4, get("/")).await, 2);
}
