//! What takes real leases of 14 seconds to show.

use std::thread;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use weir_tests::{Proxy, Redis, Sentinel, eventually_async, within_async};

use super::*;

/// Each has a thread under its own name, so together they take as long as the longest.
macro_rules! side_by_side {
    ($($story:ident),+ $(,)?) => {
        thread::scope(|scope| {$(
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let named = thread::Builder::new().name(stringify!($story).into());
            named.spawn_scoped(scope, move || runtime.block_on($story())).unwrap();
        )+})
    };
}

#[test]
fn a_place_lasts_as_long_as_its_stream_and_its_process() {
    side_by_side!(
        a_killed_holders_place_is_free_within_15_seconds_of_retries,
        a_stream_outlasts_its_leases,
        a_stream_survives_an_outage_at_its_renewal_and_another_at_its_release,
        a_stream_keeps_its_place_through_a_failover,
    );
}

/// Another process is refused again and again, for so many seconds.
async fn stays_full(other: &Weir, seconds: u64) {
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(seconds) {
        assert!(is_full(other).await, "the place was free after {:?}", start.elapsed());
        sleep(Duration::from_millis(50)).await;
    }
}

async fn a_killed_holders_place_is_free_within_15_seconds_of_retries() {
    let (redis, policy) = (Redis::start(), chat("limit: 2 in flight"));
    let [holder, other] = [(); 2].map(|()| start(&policy, Some(redis.url())));
    // The other's own stream renews the same key throughout.
    let _streams = (open(&holder, ENDLESS).await, open(&other, ENDLESS).await);
    // Just after a renewal, the lease is at its longest.
    stays_full(&other, 5).await;
    sleep(Duration::from_millis(200)).await;
    holder.kill();
    assert!(is_full(&other).await);
    let is_admitted = async || other.client().get("/").await.status == 200;
    within_async(Duration::from_secs(15), "the place is free", is_admitted).await;
    let _last = open(&other, ENDLESS).await;
    assert!(is_full(&other).await);
}

async fn a_stream_outlasts_its_leases() {
    let (redis, policy) = (Redis::start(), chat("limit: 1 in flight"));
    let [holder, other] = [(); 2].map(|()| start(&policy, Some(redis.url())));
    let mut stream = open(&holder, "/?stream_ms=31000").await;
    stays_full(&other, 29).await;
    assert!(stream.rest().await.lines().count() > 100);
    admits_at_once(&other).await;
}

async fn a_stream_survives_an_outage_at_its_renewal_and_another_at_its_release() {
    let (redis, policy) = (Redis::start(), chat("limit: 1 in flight"));
    let way = Proxy::start(redis.addr());
    let (holder, other) =
        (start(&policy, Some(&way.redis_url())), start(&policy, Some(redis.url())));
    let stream = open(&holder, ENDLESS).await;
    way.refuse();
    stays_full(&other, 7).await;
    way.pass();
    stays_full(&other, 9).await;

    way.refuse();
    drop(stream);
    measures(&holder, "in_flight", 0).await;
    stays_full(&other, 1).await;
    way.pass();
    admits_at_once(&other).await;
}

async fn a_stream_keeps_its_place_through_a_failover() {
    let (sentinel, policy) = (Sentinel::start(), chat("limit: 1 in flight"));
    let [holder, other] = [(); 2].map(|()| start(&policy, Some(sentinel.url())));
    let stream = open(&holder, ENDLESS).await;
    sentinel.kill_primary();
    eventually_async("the new primary has the place", async || is_full(&other).await).await;
    // Past the end of the lease that the old primary gave.
    stays_full(&other, 15).await;
    drop(stream);
    admits_at_once(&other).await;
}
