//! Which requests a pattern covers.

use axum::{Router, routing};
use serde_json::json;
use tower::Layer;
use tower_http::normalize_path::NormalizePathLayer;
use tower_weir::Policy;
use tower_weir::policy::Rule;
use weir_tests::{Request, count_status};

use crate::support::*;

on_both_stores!(
    a_parameter_does_not_split_the_budget,
    every_spelling_of_a_path_is_charged_to_it,
    head_shares_the_counter_of_get,
    a_preflight_is_not_counted,
    one_layer_is_one_budget_over_routes_and_connections,
);

async fn a_parameter_does_not_split_the_budget(stage: &Stage) {
    let app = stage.app("rules: [{name: users, match: '/users/{id}', limit: 1/minute}]").await;
    let paths = ["/users/1", "/users/2", "/users/2?x=1", "/users", "/users/1/posts"];
    assert_eq!(app.statuses(paths.map(get)).await, [200, 429, 429, 200, 200]);
}

async fn every_spelling_of_a_path_is_charged_to_it(stage: &Stage) {
    let limiter =
        stage.limiter("rules: [{name: login, match: POST /login, limit: 20/minute}]").await;
    let routes = || Router::new().route("/login", routing::post(echo));
    let normalised = NormalizePathLayer::trim_trailing_slash().layer(routes());
    let apps = [
        (App::new(routes().layer(limiter.layer())).await, 404),
        (App::new(Router::new().fallback_service(limiter.layer().layer(normalised))).await, 200),
    ];
    let mut left = 20;
    for (app, when_trimmed) in &apps {
        for (path, status) in [
            ("/login", 200),
            ("http://app.example/login", 200),
            ("/login/", *when_trimmed),
            ("//login", *when_trimmed),
            ("/%6cogin", 404),
            ("/x/../login", 404),
            ("/%2e/login//", 404),
        ] {
            let response = app.send(post(path)).await;
            left -= 1;
            assert_eq!(response.status, status, "{path}");
            assert_eq!(response.number("x-ratelimit-remaining"), left, "{path}");
        }
    }
}

async fn head_shares_the_counter_of_get(stage: &Stage) {
    let app = stage.app("rules: [{name: export, match: GET /export, limit: 2/minute}]").await;
    let requests =
        ["HEAD", "GET", "HEAD", "GET", "POST"].map(|method| Request::new(method, "/export"));
    assert_eq!(app.statuses(requests).await, [200, 200, 429, 429, 200]);
}

async fn a_preflight_is_not_counted(stage: &Stage) {
    let app = stage.app("rules: [{name: orders, match: /orders, limit: 1/minute}]").await;
    let plain_options = Request::new("OPTIONS", "/orders").header("Origin", "https://app.example");
    let posing = post("/orders")
        .header("Origin", "https://app.example")
        .header("Access-Control-Request-Method", "POST");
    let requests =
        [preflight("/orders"), post("/orders"), preflight("/orders"), plain_options, posing];
    assert_eq!(app.statuses(requests).await, [200, 200, 200, 429, 429]);
}

async fn one_layer_is_one_budget_over_routes_and_connections(stage: &Stage) {
    let limiter = stage.limiter("rules: [{name: all, match: '*', limit: 25/minute}]").await;
    let router = (0..10).fold(Router::new(), |router, n| {
        router.route(&format!("/route{n}"), routing::get(echo).post(echo))
    });
    let app = App::new(router.layer(limiter.layer())).await;
    let request =
        |n| Request::new(if n % 3 == 0 { "POST" } else { "GET" }, format!("/route{}", n % 10));
    let responses = app.client.flood(200, 32, request).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (25, 175));
}

#[tokio::test]
async fn a_preflight_counts_for_floors_and_rules_that_name_options() {
    let limiter = Stage::memory()
        .limiter(
            "rules:
              - {name: plain, match: '*', limit: 9/minute}
              - {name: named, match: 'OPTIONS *', limit: 9/minute}
              - {name: floor, match: '*', floor: true, limit: 9/minute}
              - {name: attached, limit: 9/minute}
              - {name: attached-floor, floor: true, limit: 9/minute}",
        )
        .await;
    let router = Router::new()
        .fallback(echo)
        .layer(limiter.rule("attached").unwrap())
        .layer(limiter.rule("attached-floor").unwrap())
        .layer(limiter.layer());
    let seen = App::new(router).await.seen(preflight("/")).await;
    assert_eq!(seen["used"], json!({"named": 1, "floor": 1, "attached-floor": 1}));
}

#[tokio::test]
async fn every_rule_that_matches_applies() {
    let app = Stage::memory()
        .app(
            "rules:
              - {name: posts, match: 'POST *', limit: 99/minute}
              - name: api
                match: ['/api/{*rest}', '/api/users/{id}']
                except: ['/api/hooks/{*rest}', GET /api/health, /api/docs/]
                limit: 99/minute
              - {name: versions, match: '/v{number}/ping', limit: 99/minute}
              - {name: menu, match: /café, limit: 99/minute}
              - {name: root, match: /, limit: 99/minute}
              - {name: unattached, limit: 99/minute}",
        )
        .await;
    for (request, rules) in [
        (post("/api/users/1"), &["api", "posts"][..]),
        (get("/api"), &[]),
        (get("/API/users"), &[]),
        (get("/api/health"), &[]),
        (post("/api/health"), &["api", "posts"]),
        (get("/api/hooks/stripe"), &[]),
        (get("/api/docs/"), &[]),
        // Each of these can reach a handler other than the exempt one.
        (get("/api/hooks/../users"), &["api"]),
        (get("/api/%68ealth"), &["api"]),
        (get("/api/health/"), &["api"]),
        (get("/api/docs"), &["api"]),
        (get("/v2/ping"), &["versions"]),
        (get("/caf%C3%A9"), &["menu"]),
        (get("/?next=/api/users"), &["root"]),
    ] {
        let seen = app.seen(request.clone()).await;
        let mut charged = Vec::from_iter(seen["used"].as_object().unwrap().keys());
        charged.sort();
        assert_eq!(charged, rules, "{request:?}");
    }
}

#[tokio::test]
async fn doubled_braces_mean_what_they_do_to_axum() {
    for (template, routed) in [
        ("/{{id}}", &["/{id}"][..]),
        ("/{id}}}", &["/7", "/7}", "/{7", "/{id}", "/a{b7"]),
        ("/{{{id}", &["/{7", "/{id}"]),
        ("/{{{id}}}", &["/{7", "/{id}"]),
        ("/a{{b{id}", &["/a{b7"]),
        ("/{*rest}}}", &["/7", "/7}", "/{7", "/{id}", "/a{b7"]),
    ] {
        let yaml = format!("rules: [{{name: r, match: '{template}', limit: 9/minute}}]");
        let layer = Stage::memory().limiter(&yaml).await.layer();
        let app = App::new(Router::new().route(template, routing::get(echo)).layer(layer)).await;
        for path in ["/7", "/7}", "/{7", "/{id}", "/a{b7"] {
            let response = app.send(get(path)).await;
            let seen = (response.status == 200, response.header("x-ratelimit-limit").is_some());
            assert_eq!(seen, (routed.contains(&path), routed.contains(&path)), "{template} {path}");
        }
    }
}

#[test]
fn a_brace_without_its_pair_is_refused() {
    for template in ["/}{{}", "/{id}}", "/{{id}", "/a}", "/{a}{b}", "/{}"] {
        let rule = Rule::new("r").matches(template).limit("1/minute");
        let error = Policy::builder().rule(rule).build().unwrap_err().to_string();
        assert!(error.contains("is not a parameter"), "{template}: {error}");
    }
}
