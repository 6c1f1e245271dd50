//! Places while Redis, or the way to it, fails.
//!
//! Where a place must come free the clock stands still, so that no lease runs out and hides a leak.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::store::{Action, Entry, FakeClock, Operation, Place, Store};
use weir_tests::{Cluster, Proxy, Redis, Sentinel, eventually_async};

use super::{A_RENEWAL, Streams};
use crate::support::{connect, connect_with_clock};

#[tokio::test]
async fn a_release_that_finds_redis_away_is_made_up_for() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let proxy = Proxy::start(redis.addr());
    let holder = connect_with_clock(&proxy.redis_url(), &clock).await;
    let streams = Streams::new("user:a", &["3 in flight"]);
    let places = [streams.open(&holder).await, streams.open(&holder).await];
    let watcher = connect_with_clock(redis.url(), &clock).await;
    for (place, left) in places.into_iter().zip([1, 0]) {
        proxy.refuse();
        assert!(streams.send(&holder, Action::Release, place).await.is_err());
        sleep(Duration::from_millis(1_500)).await;
        assert_eq!(streams.usage(&watcher).await, [left + 1]);
        proxy.pass();
        streams.comes_to(&watcher, left, A_RENEWAL).await;
    }
}

#[tokio::test]
async fn a_charge_whose_reply_is_lost_leaves_no_place() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let proxy = Proxy::start(redis.addr());
    let store = connect_with_clock(&proxy.redis_url(), &clock).await;
    // This loads the script, so that the next reply is that to a call which ran.
    Streams::new("user:b", &["1 in flight"]).usage(&store).await;
    let streams = Streams::new("user:a", &["1 in flight", "9/hour"]);
    proxy.drop_reply_to(streams.key());
    assert!(streams.send(&store, Action::Charge, Some(Place::new())).await.is_err());
    streams.comes_to(&store, 0, A_RENEWAL).await;
    assert_eq!(streams.usage(&store).await, [0, 1]);
}

#[tokio::test]
async fn a_release_that_overtakes_its_charge_still_frees_the_place() {
    let (cluster, clock) = (Cluster::start(), FakeClock::new());
    let store = connect_with_clock(cluster.url(), &clock).await;
    let all = ["user:a", "org:a"].map(|subject| Streams::new(subject, &["1 in flight", "9/hour"]));
    let place = Some(Place::new());
    let entries = all.each_ref().map(|streams| {
        let entry = Entry::new(&streams.scope, &streams.subject, &streams.limits);
        entry.with_place(place)
    });
    // A charge across slots goes in steps, and a release goes at once.
    for action in [Action::Charge, Action::Release] {
        drop(store.apply(&Operation::new(action, &entries)));
    }
    for streams in &all {
        eventually_async("it is charged and free", async || streams.usage(&store).await == [0, 1])
            .await;
    }
}

#[tokio::test]
async fn holders_come_back_after_an_outage_that_loses_their_places() {
    let redis = Redis::start();
    let (store, streams) = (connect(redis.url()).await, Streams::new("user:a", &["2 in flight"]));
    let places = [streams.open(&store).await.unwrap(), streams.open(&store).await.unwrap()];
    redis.kill();
    sleep(Duration::from_secs(6)).await;
    redis.restart_empty();
    streams.comes_to(&store, 2, A_RENEWAL).await;
    assert_eq!(streams.open(&store).await, None);
    join_all(places.map(|place| streams.close(&store, place))).await;
    assert_eq!(streams.usage(&store).await, [0]);
}

#[tokio::test]
async fn holders_follow_a_failover() {
    let sentinel = Sentinel::start();
    let (store, streams) =
        (connect(sentinel.url()).await, Streams::new("user:a", &["1 in flight"]));
    let place = streams.open(&store).await.unwrap();
    let promoted = sentinel.kill_primary();
    promoted.command(&["DEL", &streams.key()]);
    streams.comes_to(&store, 1, A_RENEWAL).await;
    streams.close(&store, place).await;
    assert!(promoted.keys().is_empty());
}

#[tokio::test]
async fn a_release_that_redis_forgets_is_not_kept_alive_by_later_requests() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let store = connect_with_clock(redis.url(), &clock).await;
    let streams = Streams::new("user:a", &["1 in flight"]);
    let place = streams.open(&store).await.unwrap();
    let replicated = redis.command(&["GET", &streams.key()]);
    streams.close(&store, place).await;
    redis.command(&[b"SET", streams.key().as_bytes(), replicated.bytes(), b"EX", b"600"]);
    assert_eq!(streams.usage(&store).await, [1]);
    assert!(streams.open(&store).await.is_some());
}

#[tokio::test]
async fn places_are_exact_while_their_slot_is_half_moved() {
    let (cluster, clock) = (Cluster::start(), FakeClock::new());
    let store = connect_with_clock(cluster.url(), &clock).await;
    let streams = Streams::new("user:a", &["3 in flight", "4/day"]);
    let first = streams.open(&store).await.unwrap();
    let slot = cluster.slot(streams.key());
    let moving = cluster.begin_move(slot, cluster.other_primary(slot));
    moving.migrate_keys(1);

    let opened = join_all((0..10).map(|_| streams.open(&store))).await;
    assert_eq!((opened.iter().flatten().count(), streams.usage(&store).await), (2, vec![3, 3]));
    streams.close(&store, first).await;
    streams.close(&store, streams.open(&store).await.unwrap()).await;
    assert_eq!(streams.open(&store).await, None, "the units are spent");
    assert_eq!(streams.usage(&store).await, [2, 4]);
    clock.advance(Duration::from_secs(60));
    streams.comes_to(&store, 2, A_RENEWAL).await;
    streams.send(&store, Action::Reset, None).await.unwrap();
    moving.finish();
    assert_eq!(streams.usage(&store).await, [0, 0]);
}

#[tokio::test]
async fn a_subject_that_is_no_hash_tag_has_places_on_a_cluster() {
    let cluster = Cluster::start();
    let (store, streams) =
        (connect(cluster.url()).await, Streams::new("", &["1 in flight", "9/hour"]));
    let place = streams.open(&store).await.unwrap();
    assert_eq!(streams.open(&store).await, None);
    streams.close(&store, place).await;
    assert_eq!(streams.usage(&store).await, [0, 1]);
    streams.send(&store, Action::Reset, None).await.unwrap();
    assert!(cluster.keys().is_empty());
}
