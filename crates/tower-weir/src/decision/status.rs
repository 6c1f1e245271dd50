//! Where one limit stands.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::ser::{Serialize, SerializeStruct, Serializer};
use tower_weir_core::{Limit, Timestamp, Usage, Verdict};

use crate::plan::{LimitLabel, RulePlan};

/// Where one limit stands after a [`Decision`](super::Decision).
///
/// It serializes as `rule`, `limit_type`, `max`, `used`, `remaining`, `reset_at` (RFC 3339),
/// `reset_after` (seconds) and `banned`.
#[derive(Clone, Copy)]
pub struct LimitStatus<'a> {
    pub(crate) plan: &'a RulePlan,
    /// Among the limits of the plan.
    position: usize,
    verdict: &'a Verdict,
    now: Timestamp,
}

impl<'a> LimitStatus<'a> {
    /// Each limit of `plan`, if there is a verdict.
    #[inline]
    pub(super) fn all(
        plan: &'a RulePlan,
        verdict: Option<&'a Verdict>,
        now: Timestamp,
    ) -> impl Iterator<Item = Self> {
        let count = verdict.map_or(0, |verdict| verdict.usages().len()).min(plan.tier.limits.len());
        (0..count).filter_map(move |position| Some(Self { plan, position, verdict: verdict?, now }))
    }

    #[inline]
    pub(crate) fn label(&self) -> &'a LimitLabel {
        &self.plan.tier.labels[self.position]
    }

    #[inline]
    pub(crate) fn usage(&self) -> &'a Usage {
        &self.verdict.usages()[self.position]
    }

    /// What the attempt takes under this limit: its cost, or one place.
    pub(super) fn cost(&self) -> u64 {
        if self.limit().is_in_flight() { 1 } else { self.plan.cost }
    }

    /// Whether the reset says anything. Places come free when requests end, which no one can foretell.
    #[inline]
    pub(crate) fn has_reset(&self) -> bool {
        !self.limit().is_in_flight() || self.is_denied()
    }

    /// The rule's name.
    pub fn rule(&self) -> &'a str {
        &self.plan.rule().name
    }

    /// Whose counter it is, like `user:alice`.
    pub fn subject(&self) -> &'a str {
        self.plan.subject.as_str()
    }

    /// The limit.
    #[inline]
    pub fn limit(&self) -> Limit {
        self.plan.tier.limits[self.position]
    }

    /// The period's name, like `per_minute` or `per_15m`; or `in_flight`.
    pub fn limit_type(&self) -> &'a str {
        &self.label().limit_type
    }

    /// The most that can be in use: the amount, or a token bucket's burst.
    #[inline]
    pub fn max(&self) -> u64 {
        self.limit().capacity()
    }

    /// Units in use, with this request's if it was charged.
    #[inline]
    pub fn used(&self) -> u64 {
        self.usage().used()
    }

    /// Units left; none during a ban.
    #[inline]
    pub fn remaining(&self) -> u64 {
        if self.is_banned() { 0 } else { self.max().saturating_sub(self.used()) }
    }

    /// When the same request will fit, if it was denied or has left no room for another; otherwise,
    /// when all units are free again.
    pub fn reset_at(&self) -> SystemTime {
        self.resets_at().into()
    }

    /// The time until [`reset_at`](Self::reset_at), on the store's clock.
    #[inline]
    pub fn reset_after(&self) -> Duration {
        self.resets_at().since(self.now)
    }

    /// Whether this limit, or a ban under its rule, stands against the request.
    #[inline]
    pub fn is_denied(&self) -> bool {
        // The place that leaves no room may be the request's own.
        let has_its_place = || self.limit().is_in_flight() && self.plan.is_settled();
        !self.verdict.is_charged() && (!self.usage().fits() && !has_its_place() || self.is_banned())
    }

    /// Whether the subject is banned under the rule.
    #[inline]
    pub fn is_banned(&self) -> bool {
        self.verdict.banned_until().is_some()
    }

    #[inline]
    fn resets_at(&self) -> Timestamp {
        match (self.verdict.banned_until(), self.usage()) {
            (Some(ends), usage) => usage.retry_at().map_or(ends, |retry_at| retry_at.max(ends)),
            (None, usage) => usage.next_fits_at().unwrap_or(usage.resets_at()),
        }
    }

    /// Rounded up, so that it is never too early.
    #[inline]
    pub(crate) fn reset_epoch(&self) -> u64 {
        self.resets_at().as_micros().div_ceil(1_000_000)
    }

    /// Rounded up, and at least 1 for a denial.
    #[inline]
    pub(crate) fn reset_seconds(&self) -> u64 {
        let micros = self.resets_at().as_micros().saturating_sub(self.now.as_micros());
        micros.div_ceil(1_000_000).max(self.is_denied().into())
    }

    /// Whether the cost would not fit even if nothing were in use.
    #[inline]
    pub(crate) fn is_hopeless(&self) -> bool {
        !self.usage().fits() && self.usage().retry_at().is_none()
    }

    /// Whether it is the ban, and not this limit, that makes the wait so long.
    pub(super) fn waits_for_ban(&self) -> bool {
        !self.is_hopeless() && self.verdict.banned_until() == Some(self.resets_at())
    }

    /// Of the two, the one that denies for longer, else has less left; this one if they are alike.
    pub(crate) fn or_tighter(self, other: Self) -> Self {
        let rank = |limit: &Self| match limit.is_denied() {
            true if limit.is_hopeless() => (2, 0, Duration::ZERO),
            true => (1, 0, limit.reset_after()),
            false => (0, u64::MAX - limit.remaining(), limit.reset_after()),
        };
        if rank(&other) > rank(&self) { other } else { self }
    }
}

impl Serialize for LimitStatus<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("LimitStatus", 8)?;
        fields.serialize_field("rule", self.rule())?;
        fields.serialize_field("limit_type", self.limit_type())?;
        fields.serialize_field("max", &self.max())?;
        fields.serialize_field("used", &self.used())?;
        fields.serialize_field("remaining", &self.remaining())?;
        fields.serialize_field(
            "reset_at",
            &super::rfc3339(SystemTime::UNIX_EPOCH + Duration::from_secs(self.reset_epoch())),
        )?;
        fields.serialize_field("reset_after", &self.reset_seconds())?;
        fields.serialize_field("banned", &self.is_banned())?;
        fields.end()
    }
}

impl fmt::Debug for LimitStatus<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitStatus")
            .field("name", &self.label().name)
            .field("used", &self.used())
            .field("max", &self.max())
            .field("reset_after", &self.reset_after())
            .finish()
    }
}
