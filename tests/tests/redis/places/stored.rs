//! Format 1 of places. Released copies read and write it, so the golden file never changes.

use std::time::Duration;

use tower_weir::store::{Action, FakeClock, Place, StoreErrorKind};
use weir_tests::Redis;

use super::Streams;
use crate::golden::{dump, restore};
use crate::support::connect_with_clock;

/// After a reset, one holder has its second and third places, and another its first.
const GOLDEN: &str = include_str!("../../../golden/redis-places-1.txt");
const LIMITS: [&str; 2] = ["3 in flight", "9/hour"];

#[tokio::test]
async fn places_are_written_as_in_the_golden_file() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let one = connect_with_clock(redis.url(), &clock).await;
    let other = connect_with_clock(redis.url(), &clock).await;
    let streams = Streams::new("user:alice", &LIMITS);
    streams.open(&one).await.unwrap();
    streams.send(&one, Action::Reset, None).await.unwrap();
    for store in [&one, &one, &other] {
        streams.open(store).await.unwrap();
    }

    // Only the holders' names are random.
    let mut value = redis.command(&["GET", &streams.key()]).bytes().to_vec();
    value[16..24].copy_from_slice(b"holder-1");
    value[47..55].copy_from_slice(b"holder-2");
    redis.command(&[b"SET", streams.key().as_bytes(), &value, b"KEEPTTL"]);
    let written = dump(&redis);
    assert!(written == GOLDEN, "the stored form has changed to:\n{written}");
}

#[tokio::test]
async fn the_golden_file_is_read_back() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    restore(&redis, GOLDEN);
    let store = connect_with_clock(redis.url(), &clock).await;
    let streams = Streams::new("user:alice", &LIMITS);
    clock.advance(Duration::from_micros(13_999_999));
    assert_eq!(streams.usage(&store).await, [3, 3]);
    clock.advance(Duration::from_micros(1));
    assert_eq!(streams.usage(&store).await, [0, 3]);
}

#[tokio::test]
async fn any_damage_to_places_is_survived_and_holds_nobody_past_a_lease() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let store = connect_with_clock(redis.url(), &clock).await;
    let streams = Streams::new("user:alice", &["1 in flight"]);
    restore(&redis, GOLDEN);
    let whole = redis.command(&["GET", &streams.key()]).bytes().to_vec();
    let cut = (0..whole.len()).map(|length| whole[..length].to_vec());
    let changed = (0..whole.len()).flat_map(|at| [0, 0xff].map(|byte| (at, byte)));
    let changed = changed.map(|(at, byte)| [&whole[..at], &[byte], &whole[at + 1..]].concat());
    for value in cut.chain(changed) {
        redis.command(&[b"SET", streams.key().as_bytes(), &value]);
        assert!(streams.usage(&store).await[0] <= 3, "{value:02x?}");
        clock.advance(Duration::from_secs(14));
        streams.close(&store, streams.open(&store).await.expect("a free place")).await;
    }
    redis.command(&["DEL", &streams.key()]);
    redis.command(&["LPUSH", &streams.key(), "another type"]);
    assert!(streams.open(&store).await.is_some());
    assert_eq!(streams.open(&store).await, None);
}

#[tokio::test]
async fn places_in_a_newer_format_are_left_alone_and_nothing_is_charged() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let store = connect_with_clock(redis.url(), &clock).await;
    let streams = Streams::new("user:alice", &LIMITS);
    redis.command(&["SET", &streams.key(), "P\x02later", "EX", "600"]);
    for action in [Action::Charge, Action::Reset] {
        let error = streams.send(&store, action, Some(Place::new())).await.unwrap_err();
        assert_eq!(error.kind(), StoreErrorKind::Unsupported);
    }
    assert_eq!(redis.keys(), [streams.key().into_bytes()]);
    assert_eq!(redis.command(&["GET", &streams.key()]).text(), "P\x02later");
    assert_eq!(Streams::new("user:alice", &["9/hour"]).usage(&store).await, [0]);
}
