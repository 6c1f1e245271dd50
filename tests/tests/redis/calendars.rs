//! Local calendars: whose clock decides, and how long windows are stored.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tower_weir::RedisStore;
use tower_weir::policy::{Limit, TimeZone};
use tower_weir::store::{
    Action, Clock, Entry, FakeClock, Operation, Outcome, Scope, State, Store, SystemClock,
    Timestamp,
};
use weir_tests::{Front, Redis, Reply, Verdict};

use crate::golden::{dump, restore};
use crate::support::{connect, connect_with_clock, key};

/// A day and a month that both open as the day of 25 hours starts.
const GOLDEN: &str = include_str!("../../golden/redis-long-windows-1.txt");
const HOUR: u64 = 3_600_000_000;
/// 25 October 2026 in Paris.
const LONG_DAY: u64 = 1_792_879_200_000_000;

fn with_operation<T>(action: Action, work: impl FnOnce(&Operation<'_>) -> T) -> T {
    let (scope, paris) = (Scope::new("weir", "quota"), "Europe/Paris".parse::<TimeZone>().unwrap());
    let limits: [Limit; 2] = ["5/month", "5/day"].map(|limit| limit.parse().unwrap());
    let entry = Entry::new(&scope, "user:alice", &limits);
    let entries = [entry.with_time_zone(Some(&paris)).with_billing_day(Some(25))];
    work(&Operation::new(action, &entries).with_timeout(Duration::from_secs(20)))
}

async fn apply(store: &RedisStore, action: Action) -> Outcome {
    with_operation(action, |operation| store.apply(operation)).await.unwrap()
}

/// The usage of the month and of the day, each with its end.
fn windows(outcome: &Outcome) -> Vec<(u64, u64)> {
    let usages = outcome.verdicts()[0].usages().iter();
    usages.map(|usage| (usage.used(), usage.resets_at().as_micros())).collect()
}

async fn on_the_long_day(redis: &Redis) -> RedisStore {
    let clock = FakeClock::new();
    clock.set(Timestamp::from_micros(LONG_DAY));
    connect_with_clock(redis.url(), &clock).await
}

/// Readers from before local calendars refill any window that ends over its period after the stamp.
fn assert_every_reader_accepts(value: &[u8]) {
    let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
    assert_eq!((&value[..2], value.len()), (&b"W\x01"[..], 9 + 4 * 26));
    for counter in value[9..].chunks(26) {
        let seconds = Some(number(&counter[2..6])).filter(|name| *name > 0).unwrap_or(31 * 86_400);
        assert!(counter[0] == 1 && seconds <= 366 * 86_400);
        assert!(number(&counter[13..20]) <= number(&value[2..9]) + seconds * 1_000_000);
    }
}

#[tokio::test]
async fn long_windows_are_written_so_that_every_reader_accepts_them() {
    let redis = Redis::start();
    let charged = apply(&on_the_long_day(&redis).await, Action::Charge).await;
    let written = dump(&redis);
    assert!(written == GOLDEN, "the stored form has changed to:\n{written}");
    let value = redis.command(&["GET", &key("user:alice", "quota")]);
    assert_every_reader_accepts(value.bytes());

    let mut states = [State::default()];
    with_operation(Action::Charge, |charge| charge.apply_to(&mut states, charged.now()));
    assert_every_reader_accepts(&states[0].encode());
    assert_eq!(State::decode(&states[0].encode()).as_ref(), Ok(&states[0]));
    assert_eq!(State::decode(value.bytes()).as_ref(), Ok(&states[0]));
}

#[tokio::test]
async fn long_windows_are_read_back() {
    let redis = Redis::start();
    restore(&redis, GOLDEN);
    let store = on_the_long_day(&redis).await;
    apply(&store, Action::Charge).await;
    let expected = [(2, LONG_DAY + (31 * 24 + 1) * HOUR), (2, LONG_DAY + 25 * HOUR)];
    assert_eq!(windows(&apply(&store, Action::Peek).await), expected);
}

#[tokio::test]
async fn the_servers_clock_picks_the_window_however_wrong_the_process_is_about_it() {
    let (redis, has_misled) = (Redis::start(), AtomicBool::new(false));
    let front = Front::start(&[&redis], move |command| {
        let is_charge = Front::keys_of(command).iter().any(|key| key.ends_with(":quota"));
        if !is_charge || has_misled.swap(true, SeqCst) {
            return Verdict::Pass(0);
        }
        // The script's way to say that a call came too late, and what the time is.
        let next_year = SystemClock.now().as_micros() + 400 * 24 * HOUR;
        Verdict::Answer(Reply::Array(vec![Reply::Int(next_year as i64)]))
    });
    let charged = apply(&connect(front.url()).await, Action::Charge).await;
    let value = redis.command(&["GET", &key("user:alice", "quota")]);
    let mut states = [State::default()];
    with_operation(Action::Charge, |charge| charge.apply_to(&mut states, charged.now()));
    assert_eq!(State::decode(value.bytes()).as_ref(), Ok(&states[0]));
}
