//! What a limiter asks of a store.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use crate::limit::MAX_AMOUNT;
use crate::{Ban, Limit, Timestamp};

/// One action on all the counters that a request touches.
#[derive(Clone, Copy, Debug)]
pub struct Operation<'a> {
    action: Action,
    entries: &'a [Entry<'a>],
    timeout: Duration,
}

impl<'a> Operation<'a> {
    /// An operation on these entries, no two of which may share both scope and subject.
    #[inline]
    pub fn new(action: Action, entries: &'a [Entry<'a>]) -> Self {
        Self { action, entries, timeout: Duration::from_secs(5) }
    }

    /// Sets how long the caller will wait; five seconds unless set. A store should not let the
    /// operation take effect later than that.
    #[inline]
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// What to do.
    #[inline]
    pub fn action(&self) -> Action {
        self.action
    }

    /// What to do it to.
    #[inline]
    pub fn entries(&self) -> &'a [Entry<'a>] {
        self.entries
    }

    /// How long the caller will wait.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }
}

/// What an [`Operation`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Charges every entry if all of them fit, else none. A denial counts towards a ban.
    Charge,
    /// Says whether a charge would fit.
    Peek,
    /// Charges, even past the limit.
    Record,
    /// Gives units back.
    Refund,
    /// Empties the counters, and leaves a ban in force.
    Clear,
    /// Empties the counters and lifts a ban.
    Reset,
}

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
}
