//! The places where the layer can stand, and what it owes to Tower.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};

use axum::{Router, routing};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tower::{Layer, Service, ServiceExt, service_fn};
use weir_tests::Client;

use crate::support::*;

on_both_stores!(
    rules_match_the_full_path_wherever_the_layer_stands,
    a_rule_attached_to_a_route_or_scope_guards_only_that,
    under_plain_hyper_the_inner_error_comes_through,
    the_instance_that_was_polled_ready_is_the_one_called,
);

async fn rules_match_the_full_path_wherever_the_layer_stands(stage: &Stage) {
    let limiter = stage
        .limiter(
            "rules:
              - {name: full, match: 'GET /api/users/{id}', key: [user, route, 'param:id'], limit: 1/minute}
              - {name: stripped, match: '/users/{id}', limit: 0/minute}",
        )
        .await;
    let layer = || limiter.layer();
    let users = || Router::new().route("/users/{id}", routing::get(echo));
    let nested = || Router::new().nest("/api", users());
    for (place, router) in [
        ("on", nested().layer(layer())),
        ("route_layer", nested().route_layer(layer())),
        ("around", Router::new().fallback_service(layer().layer(nested()))),
        ("in nest", Router::new().nest("/api", users().layer(layer()))),
        ("over nest_service", Router::new().nest_service("/api", users()).layer(layer())),
        ("at nest_service", Router::new().nest_service("/api", layer().layer(users()))),
        ("in nest_service", Router::new().nest_service("/api", users().layer(layer()))),
        ("one route", Router::new().route("/api/users/{id}", routing::get(echo).layer(layer()))),
    ] {
        let (app, request) = (App::new(router).await, get("/api/users/7").user(place));
        let subject = format!("user:{place}|route:GET /api/users/{{id}}|param:id=7");
        assert_eq!(app.subject(request.clone()).await, subject);
        assert_eq!(app.status(request).await, 429, "{place}");
    }
}

async fn a_rule_attached_to_a_route_or_scope_guards_only_that(stage: &Stage) {
    let limiter = stage
        .limiter("rules: [{name: login, limit: 1/minute}, {name: admin, limit: 2/minute}]")
        .await;
    let admin = Router::new().route("/a", routing::get(echo)).route("/b", routing::get(echo));
    let router = Router::new()
        .route("/login", routing::post(echo).layer(limiter.rule("LOGIN").unwrap()).get(echo))
        .nest("/admin", admin.layer(limiter.rule("admin").unwrap()))
        .layer(limiter.layer());
    let app = App::new(router).await;
    assert_eq!(app.passes(3, post("/login")).await, 1);
    assert_eq!(app.passes(3, get("/login")).await, 3);
    assert_eq!(app.statuses(["/admin/a", "/admin/b", "/admin/a"].map(get)).await, [200, 200, 429]);

    let error = limiter.rule("logon").unwrap_err().to_string();
    assert!(error.contains("there is no rule named \"logon\""), "{error}");
}

#[derive(Debug, PartialEq)]
struct OutOfStock;

async fn under_plain_hyper_the_inner_error_comes_through(stage: &Stage) {
    let limiter =
        stage.limiter("rules: [{name: all, match: '*', limit: 2/minute, refund_on: 5xx}]").await;
    let service = limiter.layer().layer(service_fn(async |request: http::Request<Incoming>| {
        match request.uri().path() {
            "/fail" => Err(OutOfStock),
            _ => Ok(http::Response::new("in stock".to_owned())),
        }
    }));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let client = Client::new(listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, peer)) = listener.accept().await {
            let service = service.clone();
            let handle = hyper::service::service_fn(move |mut request| {
                request.extensions_mut().insert(peer);
                let answer = service.clone().oneshot(request);
                async {
                    let conflict =
                        || http::Response::builder().status(409).body(Default::default());
                    answer.await.or_else(|OutOfStock| conflict())
                }
            });
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), handle));
        }
    });

    assert_eq!(client.get("/").await.text(), "in stock");
    assert_eq!(client.get("/fail").await.status, 409);
    let refused = client.get("/").await;
    assert_eq!(refused.status, 429);
    assert_eq!(refused.json()["details"]["current"], 3);
    assert_eq!(client.from_ip([127, 0, 0, 2]).get("/").await.status, 200);
}

/// Like a concurrency limit: being ready is holding a permit, and a clone holds none.
#[derive(Default)]
struct Permits {
    holds_one: bool,
    out: Arc<AtomicUsize>,
}

impl Clone for Permits {
    fn clone(&self) -> Self {
        Self { holds_one: false, out: self.out.clone() }
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        self.out.fetch_sub(self.holds_one.into(), SeqCst);
    }
}

impl Service<http::Request<()>> for Permits {
    type Response = http::Response<String>;
    type Error = &'static str;
    type Future = std::future::Ready<Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.out.fetch_add((!self.holds_one).into(), SeqCst);
        self.holds_one = true;
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: http::Request<()>) -> Self::Future {
        let held = std::mem::take(&mut self.holds_one);
        self.out.fetch_sub(held.into(), SeqCst);
        std::future::ready(held.then(http::Response::default).ok_or("called without a permit"))
    }
}

async fn the_instance_that_was_polled_ready_is_the_one_called(stage: &Stage) {
    let limiter =
        stage.limiter("rules: [{name: a, match: /a, key: global, limit: 2/minute}]").await;
    let inner = Permits::default();
    let (out, mut service) = (inner.out.clone(), limiter.layer().layer(inner));
    for (path, status) in [("/a", 200), ("/free", 200), ("/a", 200), ("/a", 429), ("/free", 200)] {
        let request = http::Request::get(path).body(()).unwrap();
        let response = service.ready().await.unwrap().call(request).await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(out.load(SeqCst), 0, "a permit is still held after {path}");
    }
}

#[tokio::test]
async fn a_path_that_is_rewritten_before_the_layer_is_matched_as_it_is_routed() {
    let limiter =
        Stage::memory().limiter("rules: {name: login, match: /login, limit: 1/minute}").await;
    let routes = Router::new().route("/login", routing::get(echo)).layer(limiter.layer());
    let without_language = routes.map_request(|mut request: axum::extract::Request| {
        *request.uri_mut() = request.uri().path().trim_start_matches("/en").parse().unwrap();
        request
    });
    let app = App::new(Router::new().fallback_service(without_language)).await;
    assert_eq!(app.statuses(["/en/login", "/en/login", "/login"].map(get)).await, [200, 429, 429]);
}
