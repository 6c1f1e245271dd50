//! Limiters in the test's own process, and what the tests share about them.

use std::path::Path;
use std::sync::LazyLock;

use serde_json::Value;
use tower_weir::store::{FakeClock, Health, Store};
use tower_weir::{Call, Decision, Limiter, LimiterBuilder, Policy, Reason, RedisStore};
use weir_tests::eventually_async;

/// These rules, with a deadline that no busy machine reaches.
pub(crate) fn policy_text(rules: &str) -> String {
    format!("store_timeout: 20s\nrules: [{rules}]")
}

pub(crate) fn policy(rules: &str) -> Policy {
    Policy::from_yaml(&policy_text(rules)).unwrap()
}

pub(crate) fn builder(rules: &str) -> LimiterBuilder {
    Limiter::builder(policy(rules))
}

pub(crate) async fn connect(url: &str) -> RedisStore {
    once_up(RedisStore::connect(url).await.unwrap()).await
}

pub(crate) async fn connect_with_clock(url: &str, clock: &FakeClock) -> RedisStore {
    once_up(RedisStore::connect_with_clock(url, clock.clone()).await.unwrap()).await
}

async fn once_up(store: RedisStore) -> RedisStore {
    eventually_async("the store is up", async || store.health() == Health::Up).await;
    store
}

/// A limiter with connections of its own, as another process would have. It keeps no audit.
pub(crate) async fn limiter(url: &str, rules: &str) -> Limiter {
    builder(rules).store(connect(url).await).without_audit().build().unwrap()
}

pub(crate) async fn check(limiter: &Limiter, rule: &str, subject: &str) -> Decision {
    limiter.check(&Call::new(rule).with_subject(subject)).await.unwrap()
}

/// Why a charge is refused, if it is.
pub(crate) async fn refusal(limiter: &Limiter, rule: &str, subject: &str) -> Option<Reason> {
    reason(&check(limiter, rule, subject).await)
}

pub(crate) fn reason(decision: &Decision) -> Option<Reason> {
    decision.refusal().map(|refusal| refusal.reason())
}

/// The usage of the rule's first limit.
pub(crate) async fn used(limiter: &Limiter, rule: &str, subject: &str) -> u64 {
    let decision = limiter.peek(&Call::new(rule).with_subject(subject)).await.unwrap();
    decision.limits().next().expect("the store answers").used()
}

pub(crate) fn key(subject: &str, rule: &str) -> String {
    format!("weir:{{{subject}}}:{rule}")
}

/// Every line of an audit file, each of which must be whole.
pub(crate) fn records(path: &Path) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e} in {line:?}"));
    std::fs::read_to_string(path).unwrap().lines().map(parse).collect()
}

/// How many denials the records stand for.
pub(crate) fn denials(records: &[Value]) -> usize {
    records.iter().map(|record| record["count"].as_u64().unwrap() as usize).sum()
}

/// The permissions that the manual's table gives in the row with this heading.
pub(crate) fn documented_acl(row: &str) -> &'static str {
    // A Markdown table needs a backslash before a bar, and does not show it.
    static MANUAL: LazyLock<String> =
        LazyLock::new(|| include_str!("../../../docs/redis.md").replace("\\|", "|"));
    let rules = MANUAL.lines().find_map(|line| line.strip_prefix(&format!("| {row} | `")));
    rules.and_then(|rules| rules.split('`').next()).expect("docs/redis.md has the row")
}
