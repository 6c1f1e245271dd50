//! A request keeps its place until its response has ended, and no longer.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::http::{Request, Response};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::layer::ResponseBody;
use tower_weir::{Call, Decision, InFlight, Limiter};

use crate::support::*;

on_both_stores!(
    a_place_is_kept_to_the_end_of_the_body_or_its_drop,
    a_refusal_names_the_limit_and_hints_at_one_second,
    a_request_s_own_place_is_no_denial_after_a_refund_or_a_reset,
    a_request_takes_its_places_and_its_units_or_neither,
    a_guard_keeps_the_place_and_a_copy_of_the_decision_does_not,
    a_direct_call_keeps_its_place_until_its_decision_or_guard_is_dropped,
    a_handler_that_fails_or_is_cancelled_frees_its_place,
    an_inner_refusal_frees_the_outer_place,
);

const TWO: &str = "rules: [{name: chat, match: '*', key: global, limit: 2 in flight, cost: 50}]";

/// Its body is two pieces. The decision that the handler got is in its extensions, as a tuple.
async fn open(limiter: &Limiter, path: &str) -> Response<ResponseBody<Body>> {
    let app = service_fn(async |request: Request<()>| {
        let pieces = stream::iter(["a", "b"]).map(|it| Ok::<_, Infallible>(Bytes::from(it)));
        let seen = (request.extensions().get::<Decision>().cloned().unwrap(),);
        Ok::<_, Infallible>(
            Response::builder().extension(seen).body(Body::from_stream(pieces)).unwrap(),
        )
    });
    let Ok(response) =
        limiter.layer().layer(app).oneshot(Request::get(path).body(()).unwrap()).await;
    response
}

async fn in_use(limiter: &Limiter, rule: &str) -> Vec<u64> {
    limiter.peek(&Call::new(rule)).await.unwrap().limits().map(|limit| limit.used()).collect()
}

async fn a_place_is_kept_to_the_end_of_the_body_or_its_drop(stage: &Stage) {
    let limiter = stage.limiter(TWO).await;
    let (mut read, dropped) = (open(&limiter, "/").await, open(&limiter, "/").await);
    assert_eq!(open(&limiter, "/").await.status(), 429);
    drop(dropped);
    for _ in 0..2 {
        assert!(read.frame().await.is_some());
        assert_eq!(in_use(&limiter, "chat").await, [1]);
    }
    assert!(read.frame().await.is_none());
    assert_eq!(in_use(&limiter, "chat").await, [0]);
}

async fn a_refusal_names_the_limit_and_hints_at_one_second(stage: &Stage) {
    let limiter = stage.limiter(&TWO.replace("2 in flight", "[1 concurrent, 500/minute]")).await;
    let (admitted, refused) = (open(&limiter, "/").await, open(&limiter, "/").await);
    let policy = r#""chat.in_flight";q=1;qu="concurrent-requests", "chat.per_minute";q=500;w=60"#;
    for (response, name, value) in [
        (&admitted, "ratelimit-policy", policy),
        (
            &admitted,
            "ratelimit",
            r#""chat.in_flight";r=0;a=0, "chat.per_minute";r=450;t=60;a=450;w=60"#,
        ),
        (&admitted, "x-ratelimit-remaining", "450"),
        (&refused, "x-ratelimit-remaining", "0"),
        (&refused, "retry-after", "1"),
    ] {
        assert_eq!(response.headers()[name], value);
    }
    let body: Value = serde_json::from_slice(&refused.collect().await.unwrap().to_bytes()).unwrap();
    assert_eq!(
        body["details"],
        json!({"limit_type": "in_flight", "current": 2, "max": 1, "retry_after": 1})
    );
}

async fn a_request_s_own_place_is_no_denial_after_a_refund_or_a_reset(stage: &Stage) {
    let limits = "[1 in flight, 500/minute], refund_on: 5xx, reset_on: 204";
    let app = stage.app(&TWO.replace("2 in flight", limits)).await;
    for status in [500, 204] {
        let response = app.send(get(format!("/?status={status}"))).await;
        assert_eq!(response.status, status);
        assert_eq!(response.number("x-ratelimit-remaining"), 500);
    }
}

async fn a_request_takes_its_places_and_its_units_or_neither(stage: &Stage) {
    let yaml = "rules:
  - {name: streams, match: '*', key: global, limit: 1 in flight}
  - {name: trial, match: '*', key: global, limit: 0 in flight, shadow: true}
  - {name: rate, match: '*', key: global, limit: 2/hour}";
    let limiter = stage.limiter(yaml).await;
    for used in [1, 2] {
        let held = open(&limiter, "/").await;
        assert_eq!([held.status(), open(&limiter, "/").await.status()], [200, 429]);
        assert_eq!(in_use(&limiter, "rate").await, [used]);
    }
    let refused = open(&limiter, "/").await;
    assert_eq!((refused.status().as_u16(), in_use(&limiter, "streams").await), (429, vec![0]));
}

async fn a_guard_keeps_the_place_and_a_copy_of_the_decision_does_not(stage: &Stage) {
    let limiter = stage.limiter(TWO).await;
    let response = open(&limiter, "/").await;
    let (decision,) = response.extensions().get::<(Decision,)>().cloned().unwrap();
    let guard = decision.take_place();
    drop(response);
    assert_eq!(in_use(&limiter, "chat").await, [1]);
    drop(guard);
    let _too_late: InFlight = decision.take_place();
    assert_eq!(in_use(&limiter, "chat").await, [0]);
}

async fn a_direct_call_keeps_its_place_until_its_decision_or_guard_is_dropped(stage: &Stage) {
    let (limiter, call) = (stage.limiter(TWO).await, Call::new("chat"));
    let (kept, handed_over) =
        (limiter.check(&call).await.unwrap(), limiter.check(&call).await.unwrap());
    let guard = handed_over.take_place();
    assert!(!limiter.check(&call).await.unwrap().is_allowed());
    drop(kept);
    assert_eq!(in_use(&limiter, "chat").await, [1]);
    std::thread::spawn(move || drop(guard)).join().unwrap();
    assert_eq!(in_use(&limiter, "chat").await, [0]);
}

async fn a_handler_that_fails_or_is_cancelled_frees_its_place(stage: &Stage) {
    let limiter = stage.limiter(TWO).await;
    let failing = service_fn(async |_: Request<()>| Err::<Response<()>, _>("failed"));
    assert!(limiter.layer().layer(failing).oneshot(Request::new(())).await.is_err());
    assert_eq!(in_use(&limiter, "chat").await, [0]);

    // Cancelled at its first wait, which on Redis is for the charge and in memory for the handler.
    let endless =
        service_fn(|_: Request<()>| std::future::pending::<Result<Response<()>, Infallible>>());
    let cancelled = limiter.layer().layer(endless).oneshot(Request::new(()));
    assert!(futures_util::FutureExt::now_or_never(cancelled).is_none());
    for _ in 0..3 {
        assert_eq!(in_use(&limiter, "chat").await, [0]);
    }
}

async fn an_inner_refusal_frees_the_outer_place(stage: &Stage) {
    let yaml = TWO.replace("}]", "}, {name: shut, key: global, limit: 0/s}]");
    let limiter = stage.limiter(&yaml).await;
    let inner = axum::Router::new().fallback(echo).layer(limiter.axum_rule("shut").unwrap());
    let app = App::new(inner.layer(limiter.axum_layer())).await;
    for _ in 0..3 {
        assert_eq!(app.send(get("/")).await.json()["details"]["limit_type"], "per_second");
    }
    assert_eq!(in_use(&limiter, "chat").await, [0]);
}

#[test]
fn a_list_may_have_one_limit_in_flight_beside_any_rate() {
    let rule = |limits| {
        tower_weir::Policy::from_yaml(&format!("rules: [{{name: r, limit: {limits}, cost: 9}}]"))
    };
    assert_eq!(rule("[3 in flight, 100/second]").unwrap().warnings(), []);
    assert!(rule("[3 in flight, 4 concurrent]").unwrap_err().message().contains("keep one"));
}
