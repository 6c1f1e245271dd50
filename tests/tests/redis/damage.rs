//! Stored state that something else has changed.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::policy::{Algorithm, Ban, Limit, Period};
use tower_weir::store::{
    Action, Clock, DecodeError, Entry, FakeClock, Health, Operation, Outcome, Scope, State, Store,
    StoreError, StoreErrorKind, Timestamp,
};
use tower_weir::{Call, Limiter, Reason, RedisStore};
use weir_tests::{Logs, Redis, Reply};

use crate::support::{builder, connect_with_clock, key, limiter, refusal, used};

const RULE: &str = "{name: r, limit: 2/hour}";
const HOUR: Duration = Duration::from_secs(3_600);

fn set(redis: &Redis, subject: &str, value: &[u8], options: &[&str]) {
    let key = key(subject, "r");
    let mut command = vec![b"SET", key.as_bytes(), value];
    command.extend(options.iter().map(|option| option.as_bytes()));
    redis.command(&command);
}

fn get(redis: &Redis, subject: &str) -> Vec<u8> {
    redis.command(&["GET", &key(subject, "r")]).bytes().to_vec()
}

fn seconds_left(redis: &Redis, subject: &str) -> i64 {
    redis.command(&["TTL", &key(subject, "r")]).int()
}

async fn exhausted_on(redis: &Redis, clock: &FakeClock) -> Limiter {
    let limiter =
        builder(RULE).store(connect_with_clock(redis.url(), clock).await).build().unwrap();
    let _ = limiter.record(&Call::new("r").with_subject("user:a").with_cost(2)).await.unwrap();
    limiter
}

#[tokio::test]
async fn what_is_not_a_state_is_started_afresh_and_fails_no_neighbour() {
    let redis = Redis::start();
    let limiter = limiter(redis.url(), RULE).await;
    refusal(&limiter, "r", "sound").await;
    let real = get(&redis, "sound");

    redis.command(&["RPUSH", &key("list", "r"), "x"]);
    redis.command(&["HSET", &key("hash", "r"), "x", "y"]);
    let strings: [(&str, &[u8]); 7] = [
        ("empty", b""),
        ("number", b"999999"),
        ("huge", &[b'W'; 1 << 20]),
        ("truncated", &real[..real.len() - 1]),
        ("extended", &[&real[..], b"\0"].concat()),
        ("version 0", &[b"W\0", &real[2..]].concat()),
        ("newer for ever", b"W\x02"),
    ];
    strings.iter().for_each(|(subject, value)| set(&redis, subject, value, &[]));

    let damaged = strings.iter().map(|(subject, _)| *subject).chain(["list", "hash"]);
    let subjects: Vec<_> = damaged.chain(["sound"]).collect();
    let refusals = join_all(subjects.iter().map(|subject| refusal(&limiter, "r", subject))).await;
    assert_eq!(refusals, [None; 10]);
    for subject in subjects {
        assert_eq!(used(&limiter, "r", subject).await, if subject == "sound" { 2 } else { 1 });
        assert!((1..=3_600).contains(&seconds_left(&redis, subject)), "{subject}");
    }
}

#[tokio::test]
async fn a_state_stripped_of_its_expiry_still_runs_out_and_gets_one_again() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let limiter = exhausted_on(&redis, &clock).await;
    redis.command(&["PERSIST", &key("user:a", "r")]);
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::LimitExceeded));
    clock.advance(HOUR);
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    assert!(seconds_left(&redis, "user:a") > 0);
}

#[tokio::test]
async fn a_state_from_the_far_future_holds_its_subject_for_one_period() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let today = clock.now();
    clock.advance(HOUR * 24 * 365 * 100);
    let limiter = exhausted_on(&redis, &clock).await;
    clock.set(today);
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::LimitExceeded));
    clock.advance(HOUR);
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn a_newer_format_is_left_byte_for_byte_and_fails_only_its_own_requests() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let limiter = limiter(redis.url(), RULE).await;
    let newer = b"W\x02\0\xff as a later release would write it";
    set(&redis, "user:a", newer, &["EX", "600"]);
    let expiry = || redis.command(&["PEXPIRETIME", &key("user:a", "r")]);
    let before = expiry();

    let both = join_all(["user:a", "user:b"].map(|subject| refusal(&limiter, "r", subject))).await;
    assert_eq!(both, [Some(Reason::StoreUnavailable), None]);
    let call = Call::new("r").with_subject("user:a");
    assert!(limiter.record(&call).await.is_err());
    assert!(limiter.refund(&call).await.is_err());
    assert!(limiter.reset(&call).await.is_err());

    assert_eq!((get(&redis, "user:a"), expiry()), (newer.to_vec(), before));
    assert_eq!(limiter.health(), Health::Up);
    assert_eq!(logs.lines_with("newer format").len(), 1);
}

#[tokio::test]
async fn a_newer_format_under_a_shadow_rule_fails_nothing() {
    let redis = Redis::start();
    let rules = "{name: r, limit: 5/hour, shadow: true}, {name: real, limit: 2/hour}";
    let limiter = limiter(redis.url(), rules).await;
    let newer = b"W\x02 as a later release would write it";
    set(&redis, "user:a", newer, &["EX", "600"]);
    let call = Call::new("r").with_rule("real").with_subject("user:a");
    for expected in [None, None, Some(Reason::LimitExceeded)] {
        let decision = limiter.check(&call).await.unwrap();
        assert_eq!(decision.refusal().map(|refusal| refusal.reason()), expected);
    }
    assert_eq!(get(&redis, "user:a"), newer);
}

/// The limits of one algorithm, and values that real use of them leaves, strikes and a ban too.
fn real_values(algorithm: Algorithm, now: Timestamp) -> (Vec<Limit>, Vec<Vec<u8>>) {
    let limit = |text: &str| text.parse::<Limit>().unwrap().with_algorithm(algorithm);
    let limits = vec![limit("6/hour"), limit("50/month")];
    let (scope, mut state) = (Scope::new("weir", "r"), [State::default()]);
    let entries = [Entry::new(&scope, "", &limits).with_ban(ban())];
    let values = (0..12).rev().map(|minutes_ago| {
        let then = Timestamp::from_micros(now.as_micros() - minutes_ago * 61_000_003);
        Operation::new(Action::Charge, &entries).apply_to(&mut state, then);
        state[0].encode()
    });
    let values = values.collect();
    (limits, values)
}

fn ban() -> Option<Ban> {
    Ban::new(3, Period::HOUR, Period::DAY).ok()
}

fn mutate(mut value: Vec<u8>, random: &mut fastrand::Rng) -> Vec<u8> {
    for _ in 0..random.usize(1..=3) {
        let Some(at) = random.choice(0..value.len()) else { break };
        let end = value.len().min(at + random.usize(1..=7));
        match random.u8(..12) {
            0 => value.truncate(at),
            1 => value.insert(at, random.u8(..)),
            2 => value.extend_from_within(at..),
            3 => value[at..end].fill(0),
            4 => value[at..end].fill(0xff),
            5 | 6 => value[at] = random.u8(..),
            7 => value[at] = value[at].wrapping_add(1),
            8 => value[at] = value[at].wrapping_sub(1),
            _ => value[at] ^= 1 << random.u8(..8),
        }
    }
    value
}

/// Applies the action to each entry alone but all at once, so that they share script calls.
async fn apply_to_each(
    store: &RedisStore,
    action: Action,
    entries: &[Entry<'_>],
) -> Vec<Result<Outcome, StoreError>> {
    let operation = |entry| Operation::new(action, entry).with_timeout(Duration::from_secs(30));
    join_all(entries.chunks(1).map(|entry| store.apply(&operation(entry)))).await
}

#[tokio::test]
async fn the_script_and_the_decoder_agree_on_every_mutated_value() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let (store, now) = (connect_with_clock(redis.url(), &clock).await, clock.now());
    let (scope, mut connection) = (Scope::new("weir", "r"), redis.connect().unwrap());
    let algorithms =
        [Algorithm::Fixed, Algorithm::Calendar, Algorithm::Sliding, Algorithm::TokenBucket];

    for (seed, algorithm) in (0..).zip(algorithms) {
        clock.set(now);
        let (mut random, (limits, real)) =
            (fastrand::Rng::with_seed(seed), real_values(algorithm, now));
        let mutants = real.iter().cycle().take(2_000).map(|real| mutate(real.clone(), &mut random));
        let values: Vec<_> = mutants.chain(real.clone()).collect();
        let subjects: Vec<_> = (0..values.len()).map(|n| format!("{seed}-{n}")).collect();
        let keys: Vec<_> = subjects.iter().map(|subject| key(subject, "r")).collect();
        for (key, value) in keys.iter().zip(&values) {
            connection.command(&[b"SET", key.as_bytes(), value, b"EX", b"86400"]).unwrap();
        }
        let entries: Vec<_> =
            subjects.iter().map(|name| Entry::new(&scope, name, &limits).with_ban(ban())).collect();
        let mut states: Vec<_> = values.iter().map(|value| State::decode(value)).collect();
        let sound = states.iter().filter(|state| state.is_ok()).count();
        assert!((200..1_800).contains(&sound), "both kinds are tried: {sound}");

        // A look deletes what the script takes for damaged, and leaves the rest.
        for action in [Action::Peek, Action::Charge, Action::Refund, Action::Charge] {
            for (n, answer) in apply_to_each(&store, action, &entries).await.iter().enumerate() {
                let about = format!("{action:?} on {algorithm:?} {:02x?}", values[n]);
                let stored = connection.command(&["GET", &keys[n]]).unwrap();
                if states[n] == Err(DecodeError::Newer) {
                    assert_eq!(answer.as_ref().unwrap_err().kind(), StoreErrorKind::Unsupported);
                    assert_eq!(stored.bytes(), values[n], "{about}");
                    continue;
                }
                let mut state = [states[n].clone().unwrap_or_default()];
                let expected = Operation::new(action, &entries[n..=n]).apply_to(&mut state, now);
                assert_eq!(answer.as_ref().ok(), Some(&expected), "{about}: {answer:?}");
                if action == Action::Peek && !expected.verdicts()[0].has_changed() {
                    let kept = states[n].as_ref().map(|_| Reply::Bytes(values[n].clone()));
                    assert_eq!(stored, kept.unwrap_or(Reply::Nil), "{about}");
                }
                states[n] = match stored {
                    Reply::Nil => Ok(State::default()),
                    stored => Ok(State::decode(stored.bytes()).expect(&about)),
                };
            }
        }

        // The longest that a sound state can hold anyone.
        clock.advance(HOUR * 24 * (2 * 366 + 32));
        for (n, answer) in apply_to_each(&store, Action::Charge, &entries).await.iter().enumerate()
        {
            let is_free = answer.as_ref().is_ok_and(Outcome::is_admitted);
            assert_eq!(is_free, states[n].is_ok(), "{:02x?}", values[n]);
        }
    }
    let keyspace = redis.info("keyspace")["db0"].clone();
    let keys = redis.command(&["DBSIZE"]).int();
    assert!(keyspace.contains(&format!("expires={keys},")), "{keyspace}");
}
