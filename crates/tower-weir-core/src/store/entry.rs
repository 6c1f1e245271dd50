//! One subject under one rule, as an operation names it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::NonZeroU64;
use std::time::Duration;

use super::Place;
use crate::limit::{Calendar, MAX_AMOUNT};
use crate::{Ban, Limit, Period, TimeZone, Timestamp};

/// Whose counters these are: one rule of one policy.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scope {
    namespace: Box<str>,
    rule: Box<str>,
    /// Stands for both names within this process, so that no request has to hash them.
    pub(crate) fingerprint: u64,
}

impl Scope {
    /// The scope of a rule. Its name is put in lower case, since case does not tell rules apart.
    pub fn new(namespace: &str, rule: &str) -> Self {
        let rule = rule.to_ascii_lowercase();
        let mut hasher = DefaultHasher::new();
        (namespace, &rule).hash(&mut hasher);
        Self { namespace: namespace.into(), rule: rule.into(), fingerprint: hasher.finish() }
    }

    /// The policy's namespace.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.rule
    }
}

/// One subject under one rule, with the limits that apply to it now.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    scope: &'a Scope,
    subject: &'a [u8],
    limits: &'a [Limit],
    cost: u64,
    ban: Option<Ban>,
    charged_at: Option<Timestamp>,
    time_zone: Option<&'a TimeZone>,
    place: Option<Place>,
    /// One more than its microseconds, which keeps the entry small.
    patience: Option<NonZeroU64>,
    billing_day: Option<u8>,
    near_limit: u8,
    shadow: bool,
}

impl<'a> Entry<'a> {
    /// An entry that costs one unit. No two of its rate limits may have the same period.
    #[inline]
    pub fn new(
        scope: &'a Scope,
        subject: &'a (impl AsRef<[u8]> + ?Sized),
        limits: &'a [Limit],
    ) -> Self {
        Self {
            scope,
            subject: subject.as_ref(),
            limits,
            cost: 1,
            ban: None,
            charged_at: None,
            time_zone: None,
            place: None,
            patience: None,
            billing_day: None,
            near_limit: 0,
            shadow: false,
        }
    }

    /// Sets the units to charge or give back. All costs above the largest amount are alike.
    #[inline]
    #[must_use]
    pub fn with_cost(self, cost: u64) -> Self {
        Self { cost: cost.min(MAX_AMOUNT + 1), ..self }
    }

    /// Sets the rule's ban. An entry without one ignores a stored ban.
    #[inline]
    #[must_use]
    pub fn with_ban(self, ban: Option<Ban>) -> Self {
        Self { ban, ..self }
    }

    /// Makes the entry a shadow: it is charged like any other, but its denial stops no other.
    #[inline]
    #[must_use]
    pub fn with_shadow(self, shadow: bool) -> Self {
        Self { shadow, ..self }
    }

    /// Asks to [be told](crate::Usage::became_near) when under this percentage of a limit is left.
    #[inline]
    #[must_use]
    pub fn with_near_limit(self, percent: u8) -> Self {
        Self { near_limit: percent.min(100), ..self }
    }

    /// Ties a refund to [the time of its charge](crate::Verdict::time), so that it cannot make
    /// room in a later window. Without it, a refund takes from whatever is in use.
    #[inline]
    #[must_use]
    pub fn with_charged_at(self, charged_at: Option<Timestamp>) -> Self {
        Self { charged_at, ..self }
    }

    /// Makes calendar windows of an hour or more follow this zone's clocks, so that days start at
    /// its midnight. A window that is open ends when it was going to.
    ///
    /// Where midnight is skipped the day starts with the jump, and where it is repeated, with the first.
    #[inline]
    #[must_use]
    pub fn with_time_zone(self, time_zone: Option<&'a TimeZone>) -> Self {
        Self { time_zone, ..self }
    }

    /// Makes calendar months start on this day, or on the last day of a shorter month. A number
    /// outside 1 to 31 counts as the nearest within. A window that is open ends when it was going to.
    #[inline]
    #[must_use]
    pub fn with_billing_day(self, billing_day: Option<u8>) -> Self {
        Self { billing_day: billing_day.map(|day| day.clamp(1, 31)), ..self }
    }

    /// Names the place that a charge takes under a limit in flight, or that a release frees.
    /// Without one, a charge needs a free place but takes none.
    #[inline]
    #[must_use]
    pub fn with_place(self, place: Option<Place>) -> Self {
        Self { place, ..self }
    }

    /// Says that the caller will wait so long, up to 366 days, and try again. A denial then counts
    /// towards no ban if each limit will have room within that time, or only lacks a free place.
    #[inline]
    #[must_use]
    pub fn with_patience(self, patience: Option<Duration>) -> Self {
        let micros = |time: Duration| time.min(Period::LONGEST.duration()).as_micros() as u64;
        Self { patience: patience.map(|time| NonZeroU64::MIN.saturating_add(micros(time))), ..self }
    }

    /// The rule.
    #[inline]
    pub fn scope(&self) -> &'a Scope {
        self.scope
    }

    /// The subject. A caller chose some of its bytes.
    #[inline]
    pub fn subject(&self) -> &'a [u8] {
        self.subject
    }

    /// The limits.
    #[inline]
    pub fn limits(&self) -> &'a [Limit] {
        self.limits
    }

    /// The units to charge or give back.
    #[inline]
    pub fn cost(&self) -> u64 {
        self.cost
    }

    /// The rule's ban.
    #[inline]
    pub fn ban(&self) -> Option<Ban> {
        self.ban
    }

    /// Whether the entry is a shadow.
    #[inline]
    pub fn is_shadow(&self) -> bool {
        self.shadow
    }

    /// The percentage left under which a limit is near; 0 for never.
    #[inline]
    pub fn near_limit(&self) -> u8 {
        self.near_limit
    }

    #[inline]
    pub(crate) fn is_near(&self, limit: &Limit, left: u64) -> bool {
        left * 100 < limit.capacity() * u64::from(self.near_limit)
    }

    /// When the charge to refund was made.
    #[inline]
    pub fn charged_at(&self) -> Option<Timestamp> {
        self.charged_at
    }

    /// The zone of its calendar windows; `None` for UTC.
    #[inline]
    pub fn time_zone(&self) -> Option<&'a TimeZone> {
        self.time_zone
    }

    /// The day on which its calendar months start; `None` for the first.
    #[inline]
    pub fn billing_day(&self) -> Option<u8> {
        self.billing_day
    }

    #[inline]
    pub(crate) fn calendar(&self) -> Calendar<'a> {
        Calendar { zone: self.time_zone, billing_day: self.billing_day }
    }

    /// The place to take or free.
    #[inline]
    pub fn place(&self) -> Option<Place> {
        self.place
    }

    #[inline]
    pub(crate) fn place_to_take(&self) -> Option<Place> {
        self.place.filter(|_| self.limits.iter().any(Limit::is_in_flight))
    }

    /// How long the caller will wait for its turn.
    #[inline]
    pub fn patience(&self) -> Option<Duration> {
        self.patience.map(|stored| Duration::from_micros(stored.get() - 1))
    }
}
