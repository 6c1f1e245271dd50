//! Format 1 of what is stored. Released copies read and write it, so these files never change.

use std::fmt::Write;
use std::time::Duration;

use tower_weir::audit::{AuditEvent, FileSink};
use tower_weir::policy::KeyPart;
use tower_weir::store::FakeClock;
use tower_weir::{Call, Caller, Limiter, Reason};
use weir_tests::Redis;

use crate::support::{builder, check, connect_with_clock};

/// A line for each key: its value in hex, a space, and the key.
const STATE: &str = include_str!("../../golden/redis-state-1.txt");
const AUDIT: &str = include_str!("../../golden/audit-1.jsonl");

const ALGORITHM_RULES: &str = "
    {name: Fixed, limit: [5/hour, 100/24h]},
    {name: calendar, limit: [5/day, 100/month]},
    {name: sliding, limit: 5/hour, algorithm: sliding},
    {name: bucket, limit: {limit: 7/hour, algorithm: token-bucket, burst: 9}},
    {name: warned, limit: 20/day, cost: 19},
    {name: strikes, limit: 1/hour, ban: {after: 5, within: 1h, for: 2h}},
    {name: ban, limit: 1/hour, ban: {after: 2, within: 1h, for: 2h}}";

/// For each of those rules after `USES` charges: the usage of each limit, and the seconds until
/// the tightest resets.
const USAGES: [(&str, &[u64], u64); 7] = [
    ("fixed", &[3, 3], 2_700),
    ("calendar", &[3, 3], 42_300),
    ("sliding", &[3], 3_300),
    ("bucket", &[2], 643),
    ("warned", &[19], 42_300),
    ("strikes", &[1], 2_700),
    ("ban", &[1], 6_900),
];
const USES: u32 = 3;
const BETWEEN_USES: Duration = Duration::from_micros(300_000_007);

/// The settings of a rule for each kind of key.
const KEYS: [&str; 16] = [
    "actor",
    "user",
    "client",
    "org",
    "ip",
    "ip, ipv4_prefix: 24, ipv6_prefix: 128",
    "global",
    "route",
    "'param:id'",
    "'query:token'",
    "'header:x-api-key'",
    "'claim:team'",
    "'pair:to'",
    "'custom:tenant'",
    "[user, route]",
    "org, on_missing: ip",
];

async fn limiter(redis: &Redis, clock: &FakeClock) -> Limiter {
    let keyed = KEYS.iter().enumerate().map(|(n, key)| {
        let path = "match: '/{id}/{to}'";
        format!(", {{name: key{n}, {path}, limit: 100/day, key: {key}}}")
    });
    builder(&(ALGORITHM_RULES.to_owned() + &keyed.collect::<String>()).replace('\n', " "))
        .store(connect_with_clock(redis.url(), clock).await)
        .key_part("tenant", |_| None)
        .build()
        .unwrap()
}

/// Under `rule`: a plain caller, one whose every value needs care, and one with no user.
fn calls(rule: &str) -> [Call<'_>; 3] {
    let ip = |text: &str| Caller::new().with_ip(text.parse().unwrap());
    let callers = [
        (ip("203.0.113.7").with_user("alice").with_client("app").with_org("acme"), "007"),
        (ip("2001:db8:1:2ff::9").with_user("Zoë {~}|#,%").with_client("c".repeat(129)), "a/b c"),
        (ip("203.0.113.8").with_client("cron"), "67E5504410B1426F9247BB680E5FE0C8"),
    ];
    callers.map(|(caller, value)| {
        let parts = [
            "param:id",
            "query:token",
            "header:x-api-key",
            "claim:team",
            "pair:to",
            "custom:tenant",
        ];
        let call = Call::new(rule).with_caller(caller).with_part(KeyPart::Route, "GET /{id}/{to}");
        parts.iter().fold(call, |call, part| call.with_part(part.parse().unwrap(), value))
    })
}

fn key_rules() -> impl Iterator<Item = String> {
    (0..KEYS.len()).map(|n| format!("key{n}"))
}

/// All that is stored, in the form of a golden file.
pub(crate) fn dump(redis: &Redis) -> String {
    let mut written = String::new();
    for key in redis.keys() {
        let value = redis.command(&[b"GET", &key[..]]);
        value.bytes().iter().for_each(|byte| write!(written, "{byte:02x}").unwrap());
        writeln!(written, " {}", String::from_utf8(key).unwrap()).unwrap();
    }
    written
}

pub(crate) fn restore(redis: &Redis, golden: &str) {
    for (hex, key) in golden.lines().map(|line| line.split_once(' ').unwrap()) {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let value: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
        redis.command(&[b"SET", key.as_bytes(), &value, b"EX", b"600"]);
    }
}

#[tokio::test]
async fn stored_state_is_written_as_it_was_released() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let limiter = limiter(&redis, &clock).await;
    for rule in key_rules() {
        for call in calls(&rule) {
            let _ = limiter.check(&call).await.unwrap();
        }
    }
    for _ in 0..USES {
        for (rule, ..) in USAGES {
            let _ = check(&limiter, rule, "user:alice").await;
        }
        clock.advance(BETWEEN_USES);
    }

    let written = dump(&redis);
    assert!(written == STATE, "the stored form has changed to:\n{written}");
}

#[tokio::test]
async fn released_state_is_read_back() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    restore(&redis, STATE);
    clock.advance(BETWEEN_USES * USES);
    let limiter = limiter(&redis, &clock).await;

    for (rule, usages, resets_after) in USAGES {
        let decision = limiter.peek(&Call::new(rule).with_subject("user:alice")).await.unwrap();
        assert_eq!(
            decision.limits().map(|limit| limit.used()).collect::<Vec<_>>(),
            usages,
            "{rule}"
        );
        let wait = decision.tightest().unwrap().reset_after();
        assert_eq!(wait.as_secs_f64().round() as u64, resets_after, "{rule}");
    }
    // Two strikes are stored, so the third from here is the fifth.
    for reason in [Reason::LimitExceeded, Reason::LimitExceeded, Reason::Banned] {
        assert_eq!(
            check(&limiter, "strikes", "user:alice").await.refusal().unwrap().reason(),
            reason
        );
    }

    let mut found = std::collections::BTreeSet::new();
    for rule in key_rules() {
        for call in calls(&rule) {
            for limit in limiter.peek(&call).await.unwrap().limits() {
                assert!(limit.used() > 0, "{rule} lost {}", limit.subject());
                found.insert((rule.clone(), limit.subject().to_owned()));
            }
        }
    }
    assert_eq!(found.len() + USAGES.len(), STATE.lines().count());
}

#[tokio::test]
async fn audit_records_are_written_as_they_were_released() {
    let (redis, clock, dir) = (Redis::reserve(), FakeClock::new(), tempfile::tempdir().unwrap());
    let path = dir.path().join("audit.jsonl");
    let rules = "{name: export, key: user, tiers: {pro: 1/minute}, limit: 0/day, \
                  ban: {after: 2, within: 1m, for: 1h}, audit: {event: EXPORT_DENIED}}, \
                 {name: trial, key: ip, limit: 0/hour, shadow: true}";
    let audited = || builder(rules).clock(clock.clone()).audit(FileSink::open(&path).unwrap());
    let request = http::Request::post("/export?token=secret").header("x-request-id", "req-1");
    let request = request.body(()).unwrap();
    let caller = Caller::new().with_ip("203.0.113.7".parse().unwrap());
    let alice = caller.clone().with_user("alice").with_tier("pro");
    let export = Call::new("export").with_request(&request).with_caller(alice);

    let limiter = audited().build().unwrap();
    for call in
        [&export, &export, &export, &Call::new("export"), &Call::new("trial").with_caller(caller)]
    {
        let _ = limiter.check(call).await.unwrap();
        clock.advance(Duration::from_millis(1_250));
    }
    assert!(limiter.flush().await);
    let store = tower_weir::RedisStore::connect(redis.url()).await.unwrap();
    let limiter = audited().store(store).build().unwrap();
    let _ = limiter.check(&export).await.unwrap();
    assert!(limiter.flush().await);

    // Only the ids are random.
    let mut written = std::fs::read_to_string(&path).unwrap();
    for (n, record) in crate::support::records(&path).iter().enumerate() {
        let id = record["id"].as_str().unwrap();
        assert_eq!(id.split('-').map(str::len).collect::<Vec<_>>(), [8, 4, 4, 4, 12]);
        written = written.replace(id, &format!("019ca945-0000-7000-8000-{n:012}"));
    }
    assert!(written == AUDIT, "the record has changed to:\n{written}");
}

#[test]
fn released_audit_records_are_read_back() {
    let read = |line: &str| serde_json::from_str::<AuditEvent>(line).unwrap();
    let events: Vec<_> = AUDIT.lines().map(read).collect();
    use Reason::{Banned, IdentityMissing, LimitExceeded, StoreUnavailable};
    assert_eq!(
        events.iter().map(|event| event.reason).collect::<Vec<_>>(),
        [LimitExceeded, Banned, IdentityMissing, LimitExceeded, StoreUnavailable]
    );
    for (line, event) in AUDIT.lines().zip(&events) {
        assert_eq!(serde_json::to_string(event).unwrap(), line);
        assert_eq!(read(&line.replacen('{', r#"{"added_later":1,"#, 1)), *event);
    }
}
