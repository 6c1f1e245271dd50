//! Where one limit stands.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::ser::{Serialize, SerializeStruct, Serializer};
use tower_weir_core::{Limit, Timestamp, Usage, Verdict};

use super::quota::Label;
use super::{Quota, Subject};

/// Where one limit stands after a [`Decision`](super::Decision).
///
/// It serializes as `rule`, `limit_type`, `max`, `used`, `remaining`, `reset_at` (RFC 3339),
/// `reset_after` (seconds) and `banned`.
#[derive(Clone, Copy)]
pub struct LimitStatus<'a> {
    pub(crate) quota: &'a Quota,
    subject: &'a Subject,
    pub(super) limit: &'a Limit,
    pub(crate) label: &'a Label,
    pub(crate) usage: &'a Usage,
    pub(super) banned_until: Option<Timestamp>,
    pub(super) charged: bool,
    pub(super) now: Timestamp,
}

impl<'a> LimitStatus<'a> {
    /// Each limit of `quota`, if there is a verdict.
    #[inline(always)]
    pub(super) fn all(
        quota: &'a Quota,
        subject: &'a Subject,
        verdict: Option<&'a Verdict>,
        now: Timestamp,
    ) -> impl Iterator<Item = Self> {
        let (usages, banned_until, charged) = verdict.map_or((&[][..], None, false), |verdict| {
            (verdict.usages(), verdict.banned_until(), verdict.is_charged())
        });
        usages.iter().zip(&quota.limits).zip(&quota.labels).map(move |((usage, limit), label)| {
            Self { quota, subject, limit, label, usage, banned_until, charged, now }
        })
    }

    /// The rule's name.
    pub fn rule(&self) -> &'a str {
        &self.quota.rule.rule.name
    }

    /// Whose counter it is, like `user:alice`.
    pub fn subject(&self) -> &'a str {
        self.subject.as_str()
    }

    /// The limit.
    #[inline]
    pub fn limit(&self) -> Limit {
        *self.limit
    }

    /// The period's name, like `per_minute` or `per_15m`.
    pub fn limit_type(&self) -> &'a str {
        &self.label.limit_type
    }

    /// The most that can be in use: the amount, or a token bucket's burst.
    #[inline]
    pub fn max(&self) -> u64 {
        self.limit.capacity()
    }

    /// Units in use, with this request's if it was charged.
    #[inline]
    pub fn used(&self) -> u64 {
        self.usage.used()
    }

    /// Units left; none during a ban.
    #[inline]
    pub fn remaining(&self) -> u64 {
        if self.is_banned() { 0 } else { self.max().saturating_sub(self.used()) }
    }

    /// When the request will fit if it was denied; otherwise, when all units are free again.
    pub fn reset_at(&self) -> SystemTime {
        self.resets_at().into()
    }

    /// The time until [`reset_at`](Self::reset_at), on the store's clock. For a request admitted in
    /// memory it can be some milliseconds too long, though not when rounded up to seconds.
    #[inline]
    pub fn reset_after(&self) -> Duration {
        self.resets_at().since(self.now)
    }

    /// Whether this limit, or a ban under its rule, stands against the request.
    #[inline]
    pub fn is_denied(&self) -> bool {
        !self.charged && (!self.usage.fits() || self.is_banned())
    }

    /// Whether the subject is banned under the rule.
    #[inline]
    pub fn is_banned(&self) -> bool {
        self.banned_until.is_some()
    }

    #[inline]
    fn resets_at(&self) -> Timestamp {
        match (self.banned_until, self.usage) {
            (Some(ends), usage) => usage.retry_at().map_or(ends, |retry_at| retry_at.max(ends)),
            (None, usage) => usage.resets_at(),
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
    pub(super) fn is_hopeless(&self) -> bool {
        !self.usage.fits() && self.usage.retry_at().is_none()
    }

    /// Whether it is the ban, and not this limit, that makes the wait so long.
    pub(super) fn waits_for_ban(&self) -> bool {
        !self.is_hopeless() && self.banned_until == Some(self.resets_at())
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
            .field("name", &self.label.name)
            .field("used", &self.used())
            .field("max", &self.max())
            .field("reset_after", &self.reset_after())
            .finish()
    }
}
