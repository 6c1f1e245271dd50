//! How long a place is held, and what that costs.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::store::{Action, FakeClock, Place, Timestamp};
use weir_tests::{Cluster, Redis, Twemproxy, eventually_async, within_async};

use super::{A_RENEWAL, Streams};
use crate::support::{connect, connect_with_clock, documented_acl};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test]
async fn a_dead_holders_place_is_free_within_15_seconds_and_a_live_ones_is_kept() {
    let redis = Redis::start_with_acl(documented_acl("Always"));
    let (store, streams) = (connect(redis.url()).await, Streams::new("user:a", &["2 in flight"]));
    streams.open(&store).await.unwrap();
    // Ending its runtime stops a store as abruptly as a signal would.
    std::thread::scope(|threads| {
        threads.spawn(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let doomed = async { streams.open(&connect(redis.url()).await).await.unwrap() };
            runtime.unwrap().block_on(doomed);
        });
    });

    let (died, other) = (Instant::now(), connect(redis.url()).await);
    loop {
        let asked = died.elapsed();
        if streams.open(&other).await.is_some() {
            break;
        }
        assert!(asked < SECOND * 15, "the place is still held");
        sleep(Duration::from_millis(20)).await;
    }
    assert!(died.elapsed() > SECOND * 10, "a lease outlasts a short outage");
    sleep(SECOND).await;
    assert_eq!(streams.open(&other).await, None, "the first place has outlasted its first lease");
}

#[tokio::test]
async fn places_are_renewed_on_a_cluster_and_behind_a_proxy() {
    let (cluster, proxy) = (Cluster::start(), Twemproxy::start(3));
    let outlast_leases = async |url: &str| {
        let clock = FakeClock::new();
        let store = connect_with_clock(url, &clock).await;
        let all: Vec<_> = (0..20).map(|n| Streams::new(&n.to_string(), &["1 in flight"])).collect();
        let places = join_all(all.iter().map(|streams| streams.open(&store))).await;
        for _ in 0..2 {
            clock.advance(SECOND * 3_600);
            join_all(all.iter().map(|streams| streams.comes_to(&store, 1, A_RENEWAL))).await;
        }
        for (streams, place) in all.iter().zip(places) {
            streams.close(&store, place.unwrap()).await;
        }
    };
    join_all([cluster.url(), proxy.url()].map(outlast_leases)).await;
    assert_eq!((cluster.keys(), proxy.keys()), (vec![], vec![]));
}

#[tokio::test]
async fn processes_together_get_exactly_the_places() {
    let redis = Redis::start();
    let stores = join_all([redis.url(); 3].map(connect)).await;
    let streams = Streams::new("org:a", &["50 in flight", "1000/hour"]);
    let opened = join_all(stores.iter().cycle().take(300).map(|store| streams.open(store))).await;
    assert_eq!(opened.iter().flatten().count(), 50);
    assert_eq!(streams.usage(&stores[0]).await, [50, 50]);
}

#[tokio::test]
async fn a_place_freed_elsewhere_ends_a_flood_of_denials_at_once() {
    let redis = Redis::start();
    let [holder, other] = [connect(redis.url()).await, connect(redis.url()).await];
    let streams = Streams::new("user:a", &["1 in flight"]);
    let place = streams.open(&holder).await.unwrap();
    for _ in 0..30 {
        assert_eq!(streams.open(&other).await, None);
    }
    streams.close(&holder, place).await;
    assert!(streams.open(&other).await.is_some());
}

#[tokio::test]
async fn a_flood_that_lacks_units_is_still_answered_from_the_cache() {
    let (redis, streams) = (Redis::start(), Streams::new("user:a", &["5 in flight", "1/hour"]));
    let store = connect(redis.url()).await;
    for _ in 0..500 {
        streams.open(&store).await;
    }
    assert!(redis.calls("evalsha") < 250);
}

#[tokio::test]
async fn renewals_and_releases_travel_in_batches_and_then_the_store_falls_quiet() {
    let redis = Redis::start();
    let store = connect(redis.url()).await;
    let all: Vec<_> = (0..1_000).map(|n| Streams::new(&n.to_string(), &["1 in flight"])).collect();
    let places = join_all(all.iter().map(|streams| streams.open(&store))).await;

    let (calls, writes) = (redis.calls("evalsha"), redis.calls("set"));
    within_async(A_RENEWAL, "all are renewed", async || redis.calls("set") >= writes + 1_000).await;
    for (streams, place) in all.iter().zip(places) {
        drop(streams.send(&store, Action::Release, place));
    }
    eventually_async("all are free", async || redis.keys().is_empty()).await;
    assert!(redis.calls("evalsha") - calls < 200);

    eventually_async("no more commands come", async || {
        let before = redis.calls("evalsha");
        sleep(SECOND * 6).await;
        redis.calls("evalsha") == before
    })
    .await;
}

#[tokio::test]
async fn no_renewal_brings_back_a_place_that_a_reset_has_freed() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let holder = connect_with_clock(redis.url(), &clock).await;
    let admin = connect_with_clock(redis.url(), &clock).await;
    let streams = Streams::new("user:a", &["2 in flight"]);
    let freed = streams.open(&holder).await.unwrap();
    streams.send(&admin, Action::Reset, None).await.unwrap();
    clock.advance(SECOND);
    streams.open(&holder).await.unwrap();

    // Each step ends the lease, so that the next renewal shows. Together they outlast the reset's hour.
    for _ in 0..3 {
        clock.advance(SECOND * 2_400);
        streams.comes_to(&admin, 1, A_RENEWAL).await;
    }
    streams.close(&holder, freed).await;
    assert_eq!(streams.usage(&admin).await, [1]);
}

#[tokio::test]
async fn a_clock_that_steps_back_lengthens_no_dead_holders_lease() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let streams = Streams::new("user:a", &["1 in flight"]);
    streams.open(&connect_with_clock(redis.url(), &clock).await).await.unwrap();
    let store = connect_with_clock(redis.url(), &clock).await;
    clock.set(Timestamp::from_micros(1_000_000_000_000_000));
    assert_eq!(streams.open(&store).await, None);
    clock.advance(SECOND * 14);
    assert!(streams.open(&store).await.is_some());
}

#[tokio::test]
async fn a_release_after_the_runtime_has_ended_is_harmless() {
    let (redis, streams) = (Redis::start(), Streams::new("user:a", &["1 in flight"]));
    let end = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let store = runtime.block_on(connect(redis.url()));
        let place: Option<Place> = runtime.block_on(streams.open(&store));
        drop(runtime);
        streams.send(&store, Action::Release, place)
    };
    assert!(std::thread::scope(|threads| threads.spawn(end).join()).unwrap().await.is_err());
}
