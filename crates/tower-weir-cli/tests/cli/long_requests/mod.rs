//! Places in flight, estimates and waits, between `weir try` processes and real sockets.

mod faults;
mod hang_ups;
mod together;
mod waits;

use std::time::Duration;

use tower_weir::{Call, Limiter, Policy, RedisStore};
use weir_tests::{OpenRequest, Redis, Request, Weir, eventually_async, within_async};

use crate::support::{WITH_METRICS, series};

/// Too short for a lease to run out, so a place that is free by then was released.
const AT_ONCE: Duration = Duration::from_secs(7);

/// Longer than any test.
const ENDLESS: &str = "/?stream_ms=600000";

/// The one rule `chat`, whose counters everyone shares.
fn chat(fields: &str) -> String {
    format!("store_timeout: 20s\nrules: [{{name: chat, match: '*', key: global, {fields}}}]")
}

/// On this Redis, or else in memory. Its audit events go to the file `audit`.
fn start(policy: &str, redis: Option<&str>) -> Weir {
    let weir = Weir::builder().policy(policy).args(WITH_METRICS).args(["--audit-file", "audit"]);
    weir.args(redis.into_iter().flat_map(|url| ["--redis", url])).start()
}

async fn on_both_stores(policy: &str, test: impl AsyncFn(&Weir)) {
    let redis = Redis::start();
    for url in [None, Some(redis.url())] {
        test(&start(policy, url)).await;
    }
}

/// A stream that has been admitted.
async fn open(weir: &Weir, path: &str) -> OpenRequest {
    let mut stream = weir.client().open(Request::get(path)).await;
    let head = stream.head().await;
    assert!(head.status.is_success(), "{head:?}");
    stream
}

/// Whether a request is refused for want of a place.
async fn is_full(weir: &Weir) -> bool {
    let response = weir.client().get("/").await;
    response.status == 429 && response.json()["details"]["limit_type"] == "in_flight"
}

async fn admits_at_once(weir: &Weir) {
    let is_admitted = async || weir.client().get("/").await.status == 200;
    within_async(AT_ONCE, "a request is admitted", is_admitted).await;
}

/// Waits until the rule `chat` has this value of `rate_guard.NAME`.
async fn measures(weir: &Weir, name: &str, value: u32) {
    let name = format!("rate_guard_{name}{{op=\"chat\"}}");
    let is_so = async || series(weir).await.get(&name) == Some(&value.into());
    eventually_async(&format!("{name} is {value}"), is_so).await;
}

/// Reads the counters of `chat` in Redis, and spends nothing.
struct Watcher(Limiter);

impl Watcher {
    async fn new(policy: &str, url: &str) -> Self {
        let builder = Limiter::builder(Policy::from_yaml(policy).unwrap());
        Self(builder.store(RedisStore::connect(url).await.unwrap()).build().unwrap())
    }

    async fn used(&self) -> Vec<u64> {
        self.0.peek(&Call::new("chat")).await.unwrap().limits().map(|it| it.used()).collect()
    }

    async fn sees(&self, expected: &[u64]) {
        let what = format!("{expected:?} are in use");
        within_async(AT_ONCE, &what, async || self.used().await == expected).await;
    }
}
