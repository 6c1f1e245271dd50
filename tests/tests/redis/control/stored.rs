//! What is kept in Redis: format 1, and what happens to damaged and newer values.

use tower_weir::Limiter;
use tower_weir::control::{Change, Target};
use tower_weir::policy::Limit;
use tower_weir::store::FakeClock;
use weir_tests::Redis;

use super::{HOUR, RULE, address, block, decide, is_blocked, user};
use crate::support::{builder, connect_with_clock, limiter};

/// A line for each key: its value in hex, a space, and the key.
const GOLDEN: &str = include_str!("../../../golden/redis-controls-1.txt");
const INDEX: &str = "weir:{~controls}:index";

fn golden() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    GOLDEN.lines().map(|line| {
        let (hex, key) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (key, (0..hex.len()).step_by(2).map(byte).collect())
    })
}

async fn on_fake_clock(redis: &Redis) -> Limiter {
    let store = connect_with_clock(redis.url(), &FakeClock::new()).await;
    builder(&format!("{RULE}, {{name: Search, limit: 0/hour}}")).store(store).build().unwrap()
}

#[tokio::test]
async fn format_1_is_written_and_every_key_expires() {
    let redis = Redis::start();
    let limiter = on_fake_clock(&redis).await;
    let parse = |text: &str| text.parse::<Limit>().unwrap();
    let limits = [parse("5/hour"), parse("7/minute").with_burst(9).unwrap()];
    for change in [
        Change::limits("search", Target::user("alice"), limits, HOUR).with_reason("launch"),
        Change::shadow("search", Target::everyone(), HOUR),
        Change::block(Target::ip("203.0.113.0/24"), HOUR).with_reason("flood"),
        Change::block(Target::org("acme"), HOUR),
    ] {
        limiter.control(change).await.unwrap();
    }
    assert_eq!(redis.keys().len(), golden().count());
    for (key, value) in golden() {
        let stored = redis.command(&["GET", key]).bytes().to_vec();
        assert!(redis.command(&["PTTL", key]).int() > 0);
        // The index's tags are random.
        let used = |index: &[u8]| Vec::from_iter(index[2..].chunks(8).map(|tag| tag != [0; 8]));
        match key {
            INDEX => assert_eq!((&stored[..2], used(&stored)), (&value[..2], used(&value))),
            _ => assert_eq!(stored.escape_ascii().to_string(), value.escape_ascii().to_string()),
        }
    }
}

#[tokio::test]
async fn format_1_is_read() {
    let redis = Redis::start();
    golden().for_each(|(key, value)| drop(redis.command(&[b"SET", key.as_bytes(), &value])));
    let limiter = on_fake_clock(&redis).await;
    let of_alice = decide(&limiter, "search", user("alice")).await;
    assert_eq!(Vec::from_iter(of_alice.limits().map(|limit| limit.max())), [5, 9]);
    assert!(decide(&limiter, "search", user("bob")).await.is_allowed());
    assert!(is_blocked(&limiter, address("203.0.113.7")).await);
    assert!(is_blocked(&limiter, user("bob").with_org("acme")).await);
}

#[tokio::test]
async fn the_last_lift_leaves_no_key() {
    let redis = Redis::start();
    let limiter = limiter(redis.url(), RULE).await;
    block(&limiter, Target::user("a")).await;
    limiter.control(Change::lift_block(Target::user("a"))).await.unwrap();
    assert_eq!(redis.keys().len(), 0);
}

#[tokio::test]
async fn a_damaged_value_is_written_anew_and_a_newer_one_left_alone() {
    let redis = Redis::start();
    block(&limiter(redis.url(), RULE).await, Target::user("a")).await;
    let page = redis.keys().into_iter().find(|key| key != INDEX.as_bytes()).unwrap();
    for key in [&page[..], INDEX.as_bytes()] {
        redis.command(&[b"SET", key, b"C\x01torn"]);
        let app = limiter(redis.url(), RULE).await;
        assert!(decide(&app, "r", user("a")).await.is_allowed());
        block(&app, Target::user("a")).await;
        assert!(is_blocked(&limiter(redis.url(), RULE).await, user("a")).await);
    }

    let app = limiter(redis.url(), RULE).await;
    assert!(is_blocked(&app, user("a")).await);
    redis.command(&["SET", INDEX, "C\x02"]);
    let error = app.control(Change::block(Target::user("b"), HOUR)).await.unwrap_err();
    assert!(error.to_string().contains("later release"), "{error}");
    assert_eq!(redis.command(&["GET", INDEX]).bytes(), b"C\x02");
    assert!(is_blocked(&app, user("a")).await && decide(&app, "r", user("b")).await.is_allowed());
}
