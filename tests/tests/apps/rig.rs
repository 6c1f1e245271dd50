//! A store of either kind on a fake clock, and what most tests here do with one.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Query;
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tower_weir::audit::{AuditEvent, AuditSink};
use tower_weir::policy::{Identity, Jwt};
use tower_weir::store::{FakeClock, Health};
use tower_weir::{BoxError, Limiter, LimiterBuilder, MemoryStore, Policy, RedisStore};
use weir_tests::{Client, Redis, Request, Response, Server, Signer, eventually_async, serve};

/// Where every fake clock starts: 2026-03-01T12:00:00Z.
pub(crate) const NOON: u64 = 1_772_366_400;

/// Makes two tests, `memory` and `redis`, of each function that takes a [`Rig`].
macro_rules! on_both_stores {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn memory() {
                super::$name(crate::rig::Rig::memory()).await;
            }

            #[tokio::test]
            async fn redis() {
                super::$name(crate::rig::Rig::redis()).await;
            }
        }
    )+};
}

enum Backing {
    Memory(Arc<MemoryStore>),
    Redis(Box<Redis>),
}

pub(crate) struct Rig {
    pub(crate) clock: FakeClock,
    backing: Backing,
}

impl Rig {
    pub(crate) fn memory() -> Self {
        let clock = FakeClock::new();
        let store = MemoryStore::builder().clock(clock.clone()).build();
        Self { clock, backing: Backing::Memory(Arc::new(store)) }
    }

    pub(crate) fn redis() -> Self {
        Self { clock: FakeClock::new(), backing: Backing::Redis(Box::new(Redis::start())) }
    }

    /// A Redis that refuses connections until it is launched.
    pub(crate) fn redis_down() -> Self {
        Self { clock: FakeClock::new(), backing: Backing::Redis(Box::new(Redis::reserve())) }
    }

    pub(crate) fn server(&self) -> &Redis {
        match &self.backing {
            Backing::Redis(redis) => redis,
            Backing::Memory(_) => panic!("this rig has no Redis"),
        }
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// A builder on this store, with a connection of its own as another process would have.
    pub(crate) async fn builder(&self, policy: Policy) -> LimiterBuilder {
        let builder = Limiter::builder(patient(&policy)).clock(self.clock.clone());
        match &self.backing {
            Backing::Memory(store) => builder.store(store.clone()),
            Backing::Redis(redis) => builder.store(
                RedisStore::connect_with_clock(redis.url(), self.clock.clone()).await.unwrap(),
            ),
        }
    }

    pub(crate) async fn limiter(&self, yaml: &str) -> Limiter {
        self.builder(policy(yaml)).await.build().unwrap()
    }

    pub(crate) async fn serve(&self, yaml: &str) -> Server {
        sandbox(&self.limiter(yaml).await).await
    }
}

/// The policy with a deadline that a busy machine will not miss.
pub(crate) fn patient(policy: &Policy) -> Policy {
    policy.to_builder().store_timeout(Duration::from_secs(20)).build().unwrap()
}

/// The policy, verifying the tokens of [`token`].
pub(crate) fn trusting(policy: &Policy) -> Policy {
    policy.to_builder().identity(Identity::new().jwt(Jwt::secret(Signer::SECRET))).build().unwrap()
}

pub(crate) fn policy(yaml: &str) -> Policy {
    trusting(&Policy::from_yaml(yaml).unwrap())
}

pub(crate) fn token(claims: Value) -> String {
    Signer::hs256(Signer::SECRET).token(claims)
}

pub(crate) fn user(name: &str) -> String {
    token(json!({"sub": name}))
}

/// Answers every request behind the limiter's layer: with 200, or as `?status=` says.
pub(crate) async fn sandbox(limiter: &Limiter) -> Server {
    let answer = async |Query(query): Query<Vec<(String, String)>>| {
        let status = query.iter().find(|(name, _)| name == "status");
        status.map_or(StatusCode::OK, |(_, status)| status.parse().unwrap())
    };
    serve(Router::new().fallback(answer).layer(limiter.layer())).await
}

/// Sends the request `count` times, one after another.
pub(crate) async fn repeat(client: &Client, count: usize, request: &Request) -> Vec<Response> {
    client.flood(count, 1, |_| request.clone()).await
}

/// The statuses in order, as runs: `[(200, 5), (429, 2)]`.
pub(crate) fn runs(responses: &[Response]) -> Vec<(u16, usize)> {
    let chunks = responses.chunk_by(|one, next| one.status == next.status);
    chunks.map(|run| (run[0].status.as_u16(), run.len())).collect()
}

/// The [`runs`] of a [`repeat`].
pub(crate) async fn tally(client: &Client, count: usize, request: &Request) -> Vec<(u16, usize)> {
    runs(&repeat(client, count, request).await)
}

/// Every limit header of the response, as `name: value` in a fixed order.
pub(crate) fn limit_headers(response: &Response) -> Vec<String> {
    let lines = |name: http::HeaderName| {
        let values = response.headers.get_all(&name).into_iter();
        values.map(move |value| format!("{name}: {}", value.to_str().unwrap()))
    };
    tower_weir::header_names().into_iter().flat_map(lines).collect()
}

pub(crate) async fn until_health(limiter: &Limiter, health: Health) {
    eventually_async("the store's health changes", async || limiter.health() == health).await;
}

/// An audit sink that keeps what it is given.
#[derive(Clone, Default)]
pub(crate) struct Events(pub(crate) Arc<Mutex<Vec<AuditEvent>>>);

impl AuditSink for Events {
    async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
        self.0.lock().extend_from_slice(events);
        Ok(())
    }
}
