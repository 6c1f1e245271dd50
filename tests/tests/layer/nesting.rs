//! Layers inside layers.

use axum::middleware::{map_request, map_response};
use axum::response::Response;
use axum::{Router, routing};
use serde_json::json;
use tower_weir::{Claims, Limiter};

use crate::support::*;

on_both_stores!(
    a_rule_met_in_three_layers_is_charged_once,
    an_inner_refusal_gives_the_outer_charge_back_once,
    a_refusal_that_middleware_rewrites_is_still_given_back_once,
    an_inner_refusal_does_not_reset_the_outer_rule,
    each_layer_settles_its_own_rule,
    the_headers_of_all_layers_are_merged,
    two_limiters_keep_their_own_counters_under_one_name,
    a_rule_skipped_before_sign_in_is_charged_after_it,
);

/// `outer` matches everything, and `inner` is attached to `/inner`.
async fn two_rules(stage: &Stage, outer: &str, inner: &str) -> (Limiter, Router) {
    let yaml = format!("rules: [{{name: outer, match: '*', {outer}}}, {{name: inner, {inner}}}]");
    let limiter = stage.limiter(&yaml).await;
    let guarded = routing::get(echo).layer(limiter.rule("inner").unwrap());
    (limiter, Router::new().route("/inner", guarded).fallback(echo))
}

async fn a_rule_met_in_three_layers_is_charged_once(stage: &Stage) {
    let limiter =
        stage.limiter("rules: [{name: all, match: '*', limit: 3/minute, refund_on: 5xx}]").await;
    let router = Router::new()
        .fallback(echo)
        .layer(limiter.rule("all").unwrap())
        .layer(limiter.layer())
        .layer(limiter.layer());
    let app = App::new(router).await;
    assert_eq!(app.seen(get("/")).await["used"], json!({"all": 1}));
    assert_eq!(app.send(get("/?status=500")).await.number("x-ratelimit-remaining"), 2);
    assert_eq!(app.passes(5, get("/")).await, 2);
}

async fn an_inner_refusal_gives_the_outer_charge_back_once(stage: &Stage) {
    for (user, outer) in [("ann", "limit: 10/minute"), ("bob", "limit: 10/minute, refund_on: 4xx")]
    {
        let (limiter, router) = two_rules(stage, outer, "limit: 3/minute").await;
        let app = App::new(router.layer(limiter.layer())).await;
        assert_eq!(app.passes(5, get("/inner").user(user)).await, 3);
        let refused = app.send(get("/inner").user(user)).await;
        assert_eq!(
            refused.header("ratelimit").unwrap(),
            r#""outer.per_minute";r=7;t=60;a=7;w=60, "inner.per_minute";r=0;t=60;a=0;w=60"#
        );
        assert_eq!(app.seen(get("/").user(user)).await["used"]["outer"], 4, "{outer}");
    }
}

async fn a_refusal_that_middleware_rewrites_is_still_given_back_once(stage: &Stage) {
    for (user, outer) in [("ann", "refund_on: 4xx"), ("bob", "reset_on: 4xx")] {
        let outer = format!("limit: 10/minute, {outer}");
        let (limiter, router) = two_rules(stage, &outer, "limit: 3/minute").await;
        let error_page = map_response(async |response: Response| match response.status() {
            status if status.is_client_error() => {
                axum::response::IntoResponse::into_response(status)
            }
            _ => response,
        });
        let app = App::new(router.layer(error_page).layer(limiter.layer())).await;
        assert_eq!(app.passes(5, get("/inner").user(user)).await, 3);
        assert_eq!(app.seen(get("/").user(user)).await["used"]["outer"], 4, "{outer}");
    }
}

async fn an_inner_refusal_does_not_reset_the_outer_rule(stage: &Stage) {
    let (limiter, router) =
        two_rules(stage, "limit: 10/minute, reset_on: 429", "limit: 2/minute").await;
    let app = App::new(router.layer(limiter.layer())).await;
    assert_eq!(app.passes(4, get("/inner")).await, 2);
    assert_eq!(app.seen(get("/")).await["used"]["outer"], 3);
}

async fn each_layer_settles_its_own_rule(stage: &Stage) {
    let (outer, inner) =
        ("limit: 10/minute, refund_on: 5xx", "limit: 10/minute, refund_on: [422, 502]");
    let (limiter, router) = two_rules(stage, outer, inner).await;
    let app = App::new(router.layer(limiter.layer())).await;
    for (status, outer, inner) in [(200, 9, 9), (500, 9, 8), (422, 8, 8), (502, 8, 8), (200, 7, 7)]
    {
        let response = app.send(get(format!("/inner?status={status}"))).await;
        let state = |name, left| format!(r#""{name}.per_minute";r={left};t=60;a={left};w=60"#);
        let expected = [state("outer", outer), state("inner", inner)].join(", ");
        assert_eq!(response.header("ratelimit").unwrap(), expected, "after a {status}");
    }
}

async fn the_headers_of_all_layers_are_merged(stage: &Stage) {
    let (limiter, router) = two_rules(stage, "limit: 4/hour", "limit: 2/minute").await;
    let app = App::new(router.layer(limiter.layer())).await;
    let first = app.send(get("/inner")).await;
    assert_eq!(
        Vec::from_iter(first.headers.get_all("ratelimit-policy")),
        [r#""outer.per_hour";q=4;w=3600, "inner.per_minute";q=2;w=60"#]
    );
    assert_eq!((first.number("x-ratelimit-limit"), first.number("x-ratelimit-remaining")), (2, 1));

    stage.wait(60);
    assert_eq!(app.passes(2, get("/")).await, 2);
    let last = app.send(get("/inner")).await;
    assert_eq!((last.number("x-ratelimit-limit"), last.number("x-ratelimit-remaining")), (4, 0));
}

async fn two_limiters_keep_their_own_counters_under_one_name(stage: &Stage) {
    let yaml = |namespace, limit| {
        format!("namespace: {namespace}\nrules: [{{name: all, match: '*', limit: {limit}/minute}}]")
    };
    let (gateway, shop) =
        (stage.limiter(&yaml("gateway", 5)).await, stage.limiter(&yaml("shop", 2)).await);
    let router =
        Router::new().route("/shop", routing::get(echo).layer(shop.layer())).fallback(echo);
    let app = App::new(router.layer(gateway.layer())).await;
    let first = app.send(get("/shop")).await;
    assert_eq!(first.header("ratelimit").unwrap(), r#""all.per_minute";r=1;t=60;a=1;w=60"#);
    assert_eq!(app.passes(4, get("/shop")).await, 1);
    assert_eq!(app.passes(5, get("/")).await, 3);
}

async fn a_rule_skipped_before_sign_in_is_charged_after_it(stage: &Stage) {
    let limiter = stage
        .limiter("rules: [{name: users, match: '*', key: user, on_missing: skip, limit: 2/minute}]")
        .await;
    let sign_in = map_request(async |mut request: axum::extract::Request| {
        request.extensions_mut().insert(Claims::new(json!({"sub": "alice"})));
        request
    });
    let router = Router::new().fallback(echo).layer(limiter.rule("users").unwrap()).layer(sign_in);
    let app = App::new(router.layer(limiter.layer())).await;
    let first = app.send(get("/")).await;
    assert_eq!(first.header("ratelimit"), Some(r#""users.per_minute";r=1;t=60;a=1;w=60"#));
    assert_eq!(app.passes(4, get("/")).await, 1);
}
