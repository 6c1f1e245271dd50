//! Refusals and errors of direct calls, returned by a handler.

use std::panic::{RefUnwindSafe, UnwindSafe};

use axum::Router;
use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::routing::any;
use http::request::Parts;
use serde_json::json;
use tower_weir::{BoxError, Call, CallError, Limiter, Refusal};
use weir_tests::{Logs, Request, Response, Server, serve};

use crate::rig::{Rig, limit_headers, policy, repeat, user};

on_both_stores!(a_handlers_refusal_is_the_layers_in_every_format);

async fn check(
    State(limiter): State<Limiter>,
    Path(rule): Path<String>,
    request: Parts,
) -> Result<impl IntoResponse, CallError> {
    let decision = limiter.check(&Call::new(&rule).with_request(&request)).await?.into_result()?;
    Ok((decision, "done"))
}

async fn record(
    State(limiter): State<Limiter>,
    Path(rule): Path<String>,
    request: Parts,
) -> axum::response::Result<&'static str> {
    let _ = limiter.record(&Call::new(&rule).with_request(&request)).await?.into_result()?;
    Ok("done")
}

async fn without_request(State(limiter): State<Limiter>) -> Option<Refusal> {
    limiter.check(&Call::new("r").with_subject("job")).await.unwrap().refusal().cloned()
}

/// `/layer` meets the rule `r` in a layer, and the other routes in their handlers.
async fn start(limiter: Limiter) -> Server {
    let job = async |limiter| without_request(limiter).await.map_or(Ok("done"), Err);
    let routes = Router::new()
        .route("/layer", any(async || "done").layer(limiter.axum_rule("r").unwrap()))
        .route("/check/{rule}", any(check))
        .route("/record/{rule}", any(record))
        .route("/job", any(job));
    serve(routes.layer(limiter.axum_layer()).with_state(limiter)).await
}

fn whole(response: &Response) -> (u16, http::HeaderMap, String) {
    let mut headers = response.headers.clone();
    headers.remove("date");
    (response.status.as_u16(), headers, response.text())
}

/// The handler's refusal, which is checked to be the same as the layer's.
async fn refusal(server: &Server, dress: impl Fn(Request) -> Request) -> Response {
    let own = repeat(&server.client(), 2, &dress(Request::post("/check/r"))).await.remove(1);
    assert_eq!(whole(&own), whole(&server.client().send(dress(Request::post("/layer"))).await));
    own
}

async fn a_handlers_refusal_is_the_layers_in_every_format(rig: Rig) {
    for body in ["contract", "envelope", "flat", "problem", "graphql"] {
        let rule = "name: r, key: user, limit: [1/minute, 9/day], message: {en: Wait, de: Halt}";
        let server = start(rig.limiter(&format!("rules: [{{{rule}, body: {body}}}]")).await).await;
        let token = user(&format!("alice-{body}"));
        let denied = refusal(&server, |it| it.bearer(&token).header("Accept-Language", "de")).await;
        assert_eq!((denied.status.as_u16(), limit_headers(&denied).len()), (429, 6));
        assert!(denied.text().contains("Halt") && !denied.text().contains("alice"));
        assert_eq!(refusal(&server, |anonymous| anonymous).await.status, 429);
    }
}

#[tokio::test]
async fn a_call_with_a_request_gets_the_renderer_or_the_form_of_grpc() {
    let builder = Rig::memory().builder(policy("rules: [{name: r, limit: 1/hour}]")).await;
    let builder = builder.renderer(|_, request| {
        let text = format!("{} {:?}", request.method(), request.headers()["x-shop"]);
        http::Response::builder().status(418).body(text).unwrap()
    });
    let server = start(builder.build().unwrap()).await;
    let rendered = refusal(&server, |it| it.header("X-Shop", "north")).await;
    assert_eq!((rendered.status.as_u16(), &*rendered.text()), (418, r#"POST "north""#));
    assert_eq!(rendered.number("retry-after"), 3_600);

    let grpc = refusal(&server, |it| it.header("Content-Type", "application/grpc")).await;
    assert_eq!((grpc.status.as_u16(), grpc.number("grpc-status")), (200, 8));

    // This renderer would panic on a request that was made up.
    let plain = repeat(&server.client(), 2, &Request::get("/job")).await.remove(1);
    assert_eq!((plain.status.as_u16(), limit_headers(&plain).len()), (429, 6));
    assert_eq!(plain.json()["details"]["limit_type"], "per_hour");
}

#[tokio::test]
async fn a_refusal_that_is_not_returned_is_not_rendered() {
    let builder = Rig::memory().builder(policy("rules: [{name: r, limit: 0/hour}]")).await;
    let limiter = builder.renderer::<String>(|_, _| panic!("rendered")).build().unwrap();
    let request = http::Request::new(());
    assert!(!limiter.check(&Call::new("r").with_request(&request)).await.unwrap().is_allowed());
}

#[tokio::test]
async fn a_layer_around_the_handler_adds_its_limits_and_leaves_the_denied_one_in_front() {
    let yaml = "rules: [{name: r, limit: 1/hour}, {name: all, match: '*', limit: 2/day}]";
    let server = start(Rig::memory().limiter(yaml).await).await;
    let denied = repeat(&server.client(), 2, &Request::get("/check/r")).await.remove(1);
    assert_eq!((denied.number("x-ratelimit-limit"), denied.number("retry-after")), (1, 3_600));
    let both = r#""r.per_hour";q=1;w=3600, "all.per_day";q=2;w=86400"#;
    assert_eq!(denied.header("ratelimit-policy"), Some(both));
}

#[tokio::test]
async fn a_failed_store_is_the_layers_503_and_shows_no_cause() {
    let server = start(Rig::redis_down().limiter("rules: [{name: r, limit: 1/hour}]").await).await;
    let refused = refusal(&server, |request| request).await;
    assert_eq!(refused.json()["details"], json!({"reason": "redis_unavailable"}));
    let (status, headers, body) = whole(&server.client().post("/record/r").await);
    assert_eq!((status, headers, body), (503, whole(&refused).1, refused.text()));
}

#[tokio::test]
async fn a_mistake_in_a_call_is_named_once_in_the_log_and_never_to_the_caller() {
    let yaml = "rules: [{name: r, key: user, limit: 1/hour}]";
    let (server, logs) = (start(Rig::memory().limiter(yaml).await).await, Logs::capture());
    for response in repeat(&server.client(), 5, &Request::post("/check/emials")).await {
        assert_eq!((response.status.as_u16(), &*response.text()), (500, ""));
        assert_eq!(response.header("cache-control"), Some("no-store"));
    }
    let at_the_layer = server.client().post("/layer").await;
    for response in repeat(&server.client(), 5, &Request::post("/record/r")).await {
        assert_eq!(whole(&response), whole(&at_the_layer));
    }
    let [unknown, missing] = &logs.lines_with("a handler's call")[..] else { panic!("not two") };
    assert!(unknown.contains("ERROR") && unknown.contains(r#"no rule named "emials""#));
    assert!(missing.contains("WARN") && missing.contains("counts by `user`"));
}

#[tokio::test]
async fn a_refusal_is_an_error_whose_text_callers_may_see() {
    fn boxed(error: impl Into<BoxError> + UnwindSafe + RefUnwindSafe) -> BoxError {
        error.into()
    }
    let limiter = Rig::memory().limiter("rules: [{name: r, limit: 0/hour}]").await;
    let refusal = without_request(State(limiter)).await.unwrap();
    assert_eq!(CallError::from(refusal.clone()).to_string(), "Rate limit or daily quota exceeded");
    assert_eq!(boxed(refusal).to_string(), "Rate limit or daily quota exceeded");
}
