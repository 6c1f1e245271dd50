//! Every metric's name, labels and meaning. Any step may count one. No label holds a caller's text.

mod level;
mod series;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use level::Level;
pub(crate) use level::Raised;
use series::Kind;
pub(crate) use series::Series;
use tower_weir_core::StoreErrorKind;

const ALLOWED: &str = "rate_guard.allowed";
const THROTTLED: &str = "rate_guard.throttled";
const SHADOW_THROTTLED: &str = "rate_guard.shadow_throttled";
const FLOOR_BLOCKED: &str = "rate_guard.floor_blocked";
const BYPASSED: &str = "rate_guard.bypassed";
const UNAVAILABLE: &str = "rate_guard.unavailable";
const NEAR_LIMIT: &str = "rate_guard.near_limit";
const NEAR_QUOTA: &str = "rate_guard.near_quota";
const IN_FLIGHT: &str = "rate_guard.in_flight";
const WAITING: &str = "rate_guard.waiting";
const WAITED: &str = "rate_guard.wait_seconds";
const REMAINING: &str = "rate_bucket.remaining";
const STORE_LATENCY: &str = "rate_store.latency_seconds";
const STORE_ERRORS: &str = "rate_store.errors";
const AUDIT_DROPPED: &str = "rate_audit.dropped";
const RELOADS: &str = "rate_policy.reloads";
const STALE: &str = "rate_policy.stale";

#[rustfmt::skip]
const DESCRIPTIONS: &[(&str, Kind, &str)] = &[
    (ALLOWED, Kind::Counter, "Admitted requests, under each rule that applied"),
    (THROTTLED, Kind::Counter, "Requests denied with 429, under each rule that denied"),
    (SHADOW_THROTTLED, Kind::Counter, "Requests that a shadow rule would have denied"),
    (FLOOR_BLOCKED, Kind::Counter, "Requests that a floor rule denied"),
    (BYPASSED, Kind::Counter, "Requests for which a bypass lifted the rule"),
    (UNAVAILABLE, Kind::Counter, "Requests refused with 503 because the store or a lookup failed"),
    (NEAR_LIMIT, Kind::Counter, "Subjects that came near a limit, once for each window"),
    (NEAR_QUOTA, Kind::Counter, "Subjects that came near a limit of a day or longer, once for each window"),
    (IN_FLIGHT, Kind::Gauge, "Places in flight that this process holds"),
    (WAITING, Kind::Gauge, "Requests that are waiting for their turn in this process"),
    (WAITED, Kind::Seconds, "Time that requests waited for their turn"),
    (REMAINING, Kind::Gauge, "Units left to one subject under its tightest limit, sampled once a second"),
    (STORE_LATENCY, Kind::Seconds, "Time spent waiting for a remote store"),
    (STORE_ERRORS, Kind::Counter, "Operations that the store, a resolver or the key server failed"),
    (AUDIT_DROPPED, Kind::Counter, "Denials that are in no audit event"),
    (RELOADS, Kind::Counter, "Attempts to replace the policy"),
    (STALE, Kind::Gauge, "1 from a failed reload until one succeeds, else 0"),
];

/// The series that belong to no rule.
struct Global {
    /// Unavailable, timeout, full, unsupported, lookup.
    store_errors: [Series; 5],
    store_latency: Series,
    audit_dropped: Series,
    /// Failed, succeeded.
    reloads: [Series; 2],
    stale: Series,
}

static GLOBAL: LazyLock<Global> = LazyLock::new(|| Global {
    store_errors: ["unavailable", "timeout", "full", "unsupported", "lookup"]
        .map(|kind| Series::new(STORE_ERRORS, &[("kind", kind)])),
    store_latency: Series::new(STORE_LATENCY, &[]),
    audit_dropped: Series::new(AUDIT_DROPPED, &[]),
    reloads: ["error", "ok"].map(|result| Series::new(RELOADS, &[("result", result)])),
    stale: Series::new(STALE, &[]),
});

pub(crate) fn describe() {
    for (name, kind, text) in DESCRIPTIONS {
        Series::new(name, &[]).describe(*kind, text);
    }
    keep_alive(false);
}

/// Starts the rare series at zero, so that their first step is an increase. Called again from time
/// to time, it keeps an exporter from dropping them as idle.
pub(crate) fn keep_alive(is_stale: bool) {
    let Global { store_errors, audit_dropped, reloads, stale, .. } = &*GLOBAL;
    store_errors.iter().chain(reloads).chain([audit_dropped]).for_each(|series| series.count(0));
    // Never to zero: another limiter of this process may have raised it.
    if is_stale { stale.set(1.0) } else { stale.touch() }
}

/// `None` is a failed resolver or key server.
pub(crate) fn store_error(kind: Option<StoreErrorKind>) {
    let [unavailable, timeout, full, unsupported, lookup] = &GLOBAL.store_errors;
    let series = match kind {
        None => lookup,
        Some(StoreErrorKind::Timeout) => timeout,
        Some(StoreErrorKind::Full) => full,
        Some(StoreErrorKind::Unsupported) => unsupported,
        Some(_) => unavailable,
    };
    series.count(1);
}

pub(crate) fn store_latency(latency: Duration) {
    GLOBAL.store_latency.observe(latency.as_secs_f64());
}

pub(crate) fn audit_dropped(count: u64) {
    GLOBAL.audit_dropped.count(count);
}

pub(crate) fn reload(succeeded: bool) {
    GLOBAL.reloads[usize::from(succeeded)].count(1);
    GLOBAL.stale.set(u8::from(!succeeded).into());
}

/// The series of one rule, whatever its key came down to.
pub(crate) struct RuleSeries {
    pub(crate) floor_blocked: Option<Series>,
    pub(crate) bypassed: Series,
    pub(crate) unavailable: Series,
    pub(crate) near_limit: Series,
    pub(crate) near_quota: Series,
    pub(crate) remaining: Series,
}

impl RuleSeries {
    pub(crate) fn new(rule: &str, is_floor: bool) -> Self {
        let series = |name| Series::new(name, &[("op", rule)]);
        Self {
            floor_blocked: is_floor.then(|| series(FLOOR_BLOCKED)),
            bypassed: series(BYPASSED),
            unavailable: series(UNAVAILABLE),
            near_limit: series(NEAR_LIMIT),
            near_quota: series(NEAR_QUOTA),
            remaining: series(REMAINING),
        }
    }

    /// As [`keep_alive`]. The gauge is left out, since zero would read as nothing left.
    pub(crate) fn keep_alive(&self) {
        let counters = [&self.bypassed, &self.unavailable, &self.near_limit, &self.near_quota];
        counters.into_iter().chain(&self.floor_blocked).for_each(|series| series.count(0));
    }
}

/// The series of one rule and one kind of key.
pub(crate) struct KeyTypeSeries {
    pub(crate) allowed: Series,
    pub(crate) throttled: Series,
}

impl KeyTypeSeries {
    pub(crate) fn new(rule: &str, is_shadow: bool, key_type: &str) -> Self {
        let series = |name| Series::new(name, &[("op", rule), ("key_type", key_type)]);
        let throttled = if is_shadow { SHADOW_THROTTLED } else { THROTTLED };
        Self { allowed: series(ALLOWED), throttled: series(throttled) }
    }

    pub(crate) fn keep_alive(&self) {
        self.allowed.count(0);
        self.throttled.count(0);
    }
}

/// The series of one rule's places in flight and waits.
pub(crate) struct LongRequestMeters {
    pub(crate) in_flight: Arc<Level>,
    pub(crate) waiting: Arc<Level>,
    pub(crate) waited: Series,
}

impl LongRequestMeters {
    pub(crate) fn new(rule: &str) -> Self {
        Self {
            in_flight: Level::of(IN_FLIGHT, rule),
            waiting: Level::of(WAITING, rule),
            waited: Series::new(WAITED, &[("op", rule)]),
        }
    }
}
