//! Every metric, through the `metrics` crate. No label holds a caller's text.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{
    Counter, Gauge, Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};
use tower_weir_core::{StoreErrorKind, Timestamp};

const ALLOWED: &str = "rate_guard.allowed";
const THROTTLED: &str = "rate_guard.throttled";
const SHADOW_THROTTLED: &str = "rate_guard.shadow_throttled";
const FLOOR_BLOCKED: &str = "rate_guard.floor_blocked";
const BYPASSED: &str = "rate_guard.bypassed";
const UNAVAILABLE: &str = "rate_guard.unavailable";
const NEAR_LIMIT: &str = "rate_guard.near_limit";
const NEAR_QUOTA: &str = "rate_guard.near_quota";
const REMAINING: &str = "rate_bucket.remaining";
const STORE_LATENCY: &str = "rate_store.latency_seconds";
const STORE_ERRORS: &str = "rate_store.errors";
const AUDIT_DROPPED: &str = "rate_audit.dropped";
const RELOADS: &str = "rate_policy.reloads";
const STALE: &str = "rate_policy.stale";

const ERROR_KINDS: [&str; 5] = ["unavailable", "timeout", "full", "unsupported", "lookup"];

/// Describes the metrics, and starts the rare ones at zero so that their first step is an increase.
pub(crate) fn describe() {
    describe_counter!(ALLOWED, "Admitted requests, under each rule that applied");
    describe_counter!(THROTTLED, "Requests denied with 429, under each rule that denied");
    describe_counter!(SHADOW_THROTTLED, "Requests that a shadow rule would have denied");
    describe_counter!(FLOOR_BLOCKED, "Requests that a floor rule denied");
    describe_counter!(BYPASSED, "Requests for which a bypass lifted the rule");
    describe_counter!(
        UNAVAILABLE,
        "Requests refused with 503 because the store or a lookup failed"
    );
    describe_counter!(NEAR_LIMIT, "Subjects that came near a limit, once for each window");
    describe_counter!(
        NEAR_QUOTA,
        "Subjects that came near a limit of a day or longer, once for each window"
    );
    describe_gauge!(
        REMAINING,
        "Units left to one subject under its tightest limit, sampled once a second"
    );
    describe_histogram!(STORE_LATENCY, Unit::Seconds, "Time spent waiting for a remote store");
    describe_counter!(
        STORE_ERRORS,
        "Operations that the store, a resolver or the key server failed"
    );
    describe_counter!(AUDIT_DROPPED, "Denials that are in no audit event");
    describe_counter!(RELOADS, "Attempts to replace the policy");
    describe_gauge!(STALE, "1 from a failed reload until one succeeds, else 0");
    // Not `set`: another limiter of this process may have raised it.
    gauge!(STALE).increment(0);
    ERROR_KINDS.into_iter().for_each(|kind| counter!(STORE_ERRORS, "kind" => kind).increment(0));
    ["ok", "error"]
        .into_iter()
        .for_each(|result| counter!(RELOADS, "result" => result).increment(0));
    audit_dropped(0);
}

/// `None` is a failed resolver or key server.
pub(crate) fn store_error(kind: Option<StoreErrorKind>) {
    let [unavailable, timeout, full, unsupported, lookup] = ERROR_KINDS;
    let kind = match kind {
        None => lookup,
        Some(StoreErrorKind::Timeout) => timeout,
        Some(StoreErrorKind::Full) => full,
        Some(StoreErrorKind::Unsupported) => unsupported,
        Some(_) => unavailable,
    };
    counter!(STORE_ERRORS, "kind" => kind).increment(1);
}

pub(crate) fn store_latency(latency: Duration) {
    histogram!(STORE_LATENCY).record(latency);
}

pub(crate) fn audit_dropped(count: u64) {
    counter!(AUDIT_DROPPED).increment(count);
}

pub(crate) fn reload(succeeded: bool) {
    counter!(RELOADS, "result" => if succeeded { "ok" } else { "error" }).increment(1);
    gauge!(STALE).set(u8::from(!succeeded));
}

/// One rule's series. They are looked up at the rule's first request, and not again.
#[derive(Default)]
pub(crate) struct Meters {
    of_rule: OnceLock<RuleMeters>,
    of_key_type: [OnceLock<KeyTypeMeters>; 3],
}

pub(crate) struct RuleMeters {
    pub(crate) floor_blocked: Counter,
    pub(crate) bypassed: Counter,
    pub(crate) unavailable: Counter,
    pub(crate) near_limit: Counter,
    pub(crate) near_quota: Counter,
    /// Made at the first sample, since until then it would read as nothing left.
    remaining: OnceLock<Gauge>,
    rule: String,
    sampled_at: AtomicU64,
}

pub(crate) struct KeyTypeMeters {
    pub(crate) allowed: Counter,
    pub(crate) throttled: Counter,
}

impl Meters {
    #[inline]
    pub(crate) fn of_rule(&self, rule: &str, is_floor: bool) -> &RuleMeters {
        self.of_rule.get_or_init(|| {
            let labels = [("op", rule.to_owned())];
            RuleMeters {
                floor_blocked: if is_floor {
                    counter!(FLOOR_BLOCKED, &labels)
                } else {
                    Counter::noop()
                },
                bypassed: counter!(BYPASSED, &labels),
                unavailable: counter!(UNAVAILABLE, &labels),
                near_limit: counter!(NEAR_LIMIT, &labels),
                near_quota: counter!(NEAR_QUOTA, &labels),
                remaining: OnceLock::new(),
                rule: rule.to_owned(),
                sampled_at: AtomicU64::new(0),
            }
        })
    }

    /// A rule has up to three key types, each with a position of its own.
    #[inline]
    pub(crate) fn of_key_type(
        &self,
        rule: &str,
        is_shadow: bool,
        position: usize,
        key_type: &str,
    ) -> &KeyTypeMeters {
        self.of_key_type[position].get_or_init(|| {
            let labels = [("op", rule.to_owned()), ("key_type", key_type.to_owned())];
            KeyTypeMeters {
                allowed: counter!(ALLOWED, &labels),
                throttled: if is_shadow {
                    counter!(SHADOW_THROTTLED, &labels)
                } else {
                    counter!(THROTTLED, &labels)
                },
            }
        })
    }
}

impl RuleMeters {
    #[inline]
    pub(crate) fn sample_remaining(&self, now: Timestamp, remaining: impl FnOnce() -> Option<u64>) {
        let second = now.as_micros() / 1_000_000;
        if self.sampled_at.load(Relaxed) != second {
            self.sampled_at.store(second, Relaxed);
            let gauge = || gauge!(REMAINING, "op" => self.rule.clone());
            remaining().inspect(|left| self.remaining.get_or_init(gauge).set(*left as f64));
        }
    }
}
