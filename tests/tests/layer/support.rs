//! A limiter on either store, and an app that tells what the limiter made of each request.

use std::time::Duration;

use axum::extract::{Extension, Request as Incoming};
use axum::http::{StatusCode, Uri};
use axum::middleware::map_request;
use axum::{Router, response::IntoResponse};
use serde_json::{Map, Value, json};
use tower_weir::store::{Clock, FakeClock};
use tower_weir::{Claims, Decision, Limiter, LimiterBuilder, Policy, RedisStore};
use weir_tests::{Client, Redis, Request, Response, Server, serve};

/// Makes `memory::NAME` and `redis::NAME` tests of functions that take a [`Stage`].
macro_rules! on_both_stores {
    ($($test:ident),+ $(,)?) => {
        mod memory {
            $(#[tokio::test]
            async fn $test() {
                super::$test(&crate::support::Stage::memory()).await;
            })+
        }
        mod redis {
            $(#[tokio::test]
            async fn $test() {
                super::$test(&crate::support::Stage::redis()).await;
            })+
        }
    };
}
pub(crate) use on_both_stores;

/// A store, and the clock that it and its limiters run on.
pub(crate) struct Stage {
    pub(crate) clock: FakeClock,
    redis: Option<Redis>,
}

impl Stage {
    pub(crate) fn memory() -> Self {
        Self { clock: FakeClock::new(), redis: None }
    }

    pub(crate) fn redis() -> Self {
        Self { clock: FakeClock::new(), redis: Some(Redis::start()) }
    }

    pub(crate) fn wait(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// As `exp` and `nbf` count it.
    pub(crate) fn now(&self) -> u64 {
        self.clock.now().as_micros() / 1_000_000
    }

    pub(crate) async fn builder(&self, policy: &Policy) -> LimiterBuilder {
        // A busy machine must not pass for a failed store.
        let policy = policy.to_builder().store_timeout(Duration::from_secs(20)).build().unwrap();
        let builder = Limiter::builder(policy).clock(self.clock.clone());
        match &self.redis {
            Some(redis) => builder.store(
                RedisStore::connect_with_clock(redis.url(), self.clock.clone()).await.unwrap(),
            ),
            None => builder,
        }
    }

    pub(crate) async fn limiter(&self, yaml: &str) -> Limiter {
        self.builder(&policy(yaml)).await.build().unwrap()
    }

    pub(crate) async fn app(&self, yaml: &str) -> App {
        App::behind(&self.limiter(yaml).await).await
    }
}

#[track_caller]
pub(crate) fn policy(yaml: &str) -> Policy {
    Policy::from_yaml(yaml).unwrap()
}

/// A router on a real socket, behind an auth layer that believes [`Ask::claims`].
pub(crate) struct App {
    pub(crate) server: Server,
    pub(crate) client: Client,
}

impl App {
    pub(crate) async fn new(router: Router) -> Self {
        let server = serve(router.layer(map_request(sign_in))).await;
        Self { client: server.client(), server }
    }

    /// Answers every method and path with [`echo`].
    pub(crate) async fn behind(limiter: &Limiter) -> Self {
        Self::new(Router::new().fallback(echo).layer(limiter.layer())).await
    }

    /// The same, with the layer that reads bodies.
    pub(crate) async fn reading_bodies(limiter: &Limiter) -> Self {
        Self::new(Router::new().fallback(echo).layer(limiter.axum_layer())).await
    }

    pub(crate) async fn send(&self, request: Request) -> Response {
        self.client.send(request).await
    }

    pub(crate) async fn status(&self, request: Request) -> u16 {
        self.send(request).await.status.as_u16()
    }

    pub(crate) async fn statuses(&self, requests: impl IntoIterator<Item = Request>) -> Vec<u16> {
        let mut statuses = Vec::new();
        for request in requests {
            statuses.push(self.status(request).await);
        }
        statuses
    }

    /// How many of `count` copies of the request, one after another, are not refused.
    pub(crate) async fn passes(&self, count: usize, request: Request) -> usize {
        let statuses = self.statuses(vec![request; count]).await;
        assert!(statuses.iter().all(|status| *status != 503), "{statuses:?}");
        statuses.iter().filter(|status| **status != 429).count()
    }

    /// What [`echo`] says of a request that must be admitted.
    pub(crate) async fn seen(&self, request: Request) -> Value {
        let response = self.send(request.clone()).await;
        assert_eq!(response.status, 200, "{request:?} got {}", response.text());
        response.json()
    }

    /// The subject of a request that one rule counts.
    pub(crate) async fn subject(&self, request: Request) -> String {
        let seen = self.seen(request.clone()).await;
        match Vec::from_iter(seen["subjects"].as_object().unwrap().values())[..] {
            [subject] => subject.as_str().unwrap().to_owned(),
            _ => panic!("not one rule for {request:?}: {seen}"),
        }
    }
}

/// Answers with the decision's subjects, usage and tier, and the status in `?status=`.
pub(crate) async fn echo(uri: Uri, decision: Option<Extension<Decision>>) -> impl IntoResponse {
    let status = uri.query().and_then(|query| query.strip_prefix("status="));
    let status = status.map_or(StatusCode::OK, |status| status.parse().unwrap());
    let decision = decision.map(|Extension(decision)| decision).unwrap_or_default();
    let (mut subjects, mut used) = (Map::new(), Map::new());
    for limit in decision.limits().chain(decision.shadow_limits()) {
        subjects.insert(limit.rule().into(), limit.subject().into());
        used.entry(limit.rule()).or_insert(limit.used().into());
    }
    (status, json!({"subjects": subjects, "used": used, "tier": decision.tier()}).to_string())
}

async fn sign_in(mut request: Incoming) -> Incoming {
    if let Some(claims) = request.headers().get("x-test-claims") {
        let claims = Claims::new(serde_json::from_slice(claims.as_bytes()).unwrap());
        request.extensions_mut().insert(claims);
    }
    request
}

pub(crate) trait Ask: Sized {
    fn claims(self, claims: Value) -> Self;

    fn user(self, name: &str) -> Self {
        self.claims(json!({"sub": name}))
    }
}

impl Ask for Request {
    fn claims(self, claims: Value) -> Self {
        self.header("x-test-claims", claims.to_string())
    }
}

pub(crate) fn get(path: impl Into<String>) -> Request {
    Request::get(path)
}

pub(crate) fn post(path: impl Into<String>) -> Request {
    Request::post(path)
}

pub(crate) fn preflight(path: &str) -> Request {
    Request::new("OPTIONS", path)
        .header("Origin", "https://app.example")
        .header("Access-Control-Request-Method", "POST")
}

/// The subject of a caller with no identity and no forwarding header.
pub(crate) const ANONYMOUS: &str = "ip:127.0.0.1";

/// The subject of a key part that is hashed, with the hash worked out by OpenSSL.
pub(crate) fn hashed(part: &str, value: &str) -> String {
    let script = "printf %s \"$0\" | openssl dgst -sha256 -r";
    let digest = weir_tests::run(weir_tests::program("sh").args(["-c", script, value]));
    format!("{part}=#{}", &digest[..32])
}
