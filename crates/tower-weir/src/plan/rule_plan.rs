//! The plan of one attempt, rule by rule.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tower_weir_core::{Entry, Place, TimeZone, Timestamp};

use super::{CompiledRule, KeyType, Subject, TierLimits};
use crate::control::Control;
use crate::policy::Rule;

/// One [`RulePlan`] for each rule that applies, in the order they were matched.
pub(crate) type Plan = SmallVec<[RulePlan; 1]>;

/// What one rule makes of one attempt.
#[derive(Clone)]
pub(crate) struct RulePlan {
    pub(crate) tier: Arc<TierLimits>,
    /// Empty if the key lacks a part.
    pub(crate) subject: Subject,
    pub(crate) key_type: KeyType,
    pub(crate) cost: u64,
    pub(crate) treatment: Treatment,
    /// Apart from the rest, so that a plan with none stays small.
    pub(crate) particulars: Option<Box<Particulars>>,
}

/// What few attempts have.
#[derive(Clone, Default)]
pub(crate) struct Particulars {
    /// The caller's own.
    pub(super) time_zone: Option<TimeZone>,
    pub(super) billing_day: Option<u8>,
    /// The name under which a charge takes its place in flight.
    pub(super) place: Option<Place>,
    /// Whether the store was last asked after the attempt had got its place.
    pub(super) is_settled: bool,
    /// How much longer the attempt will wait for room.
    pub(super) patience: Option<Duration>,
    pub(super) block: Option<Block>,
    /// Noted only for a peek, so that an overridden request allocates nothing.
    pub(super) overridden_by: Option<Arc<Control>>,
}

/// The block that a caller has met, and the store's time then.
#[derive(Clone, PartialEq)]
pub(crate) struct Block {
    pub(crate) control: Arc<Control>,
    pub(crate) now: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Treatment {
    /// The store is to be asked.
    Count,
    /// The same, under the address: the rule skips callers that it does not know, but this one was
    /// never looked up. A layer further in may yet learn who it is.
    CountUntilKnown,
    /// The rule needs to know the caller, and a lookup failed. That counts as a failed store.
    LookupFailed,
    /// The key part at this position has no single value, and the rule refuses for it.
    Missing(u8),
    /// The key part at this position is absent, and the rule lets that by.
    Skipped(u8),
    Bypassed,
    Unlimited,
    /// The caller is blocked, so nothing is counted.
    Blocked,
}

impl RulePlan {
    #[inline]
    pub(crate) fn compiled(&self) -> &CompiledRule {
        &self.tier.rule
    }

    /// The rule as the policy has it.
    #[inline]
    pub(crate) fn rule(&self) -> &Rule {
        &self.tier.rule.written
    }

    /// The block that this rule refuses for.
    #[inline]
    pub(crate) fn block(&self) -> Option<&Block> {
        self.particulars.as_ref()?.block.as_ref()
    }

    #[cfg(feature = "axum")]
    pub(crate) fn forget_block(&mut self) {
        self.particulars.iter_mut().for_each(|own| own.block = None);
    }

    /// The override whose limits these are, if the attempt is a peek.
    pub(crate) fn overridden_by(&self) -> Option<&Control> {
        self.particulars.as_ref()?.overridden_by.as_deref()
    }

    pub(crate) fn key_type_label(&self) -> &str {
        self.compiled().label(self.key_type)
    }

    #[inline]
    pub(crate) fn is_counted(&self) -> bool {
        matches!(self.treatment, Treatment::Count | Treatment::CountUntilKnown)
    }

    #[inline]
    pub(crate) fn has_place(&self) -> bool {
        self.particulars.as_ref().is_some_and(|own| own.place.is_some())
    }

    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.rule().max_wait.is_some() && self.is_counted() && !self.rule().shadow
    }

    /// The same plan, with a new name for its place: the last try's may still be on its way to
    /// being released.
    pub(crate) fn for_another_try(&self, patience: Option<Duration>) -> Self {
        let own = self.particulars.as_deref().cloned().unwrap_or_default();
        let own = Particulars { place: own.place.map(|_| Place::new()), patience, ..own };
        Self { particulars: Some(Box::new(own)), ..self.clone() }
    }

    /// The same plan, for the answer to a refund or a reset of its charge.
    pub(crate) fn once_settled(&self) -> Self {
        let mut plan = self.clone();
        plan.particulars.iter_mut().for_each(|own| own.is_settled = true);
        plan
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.particulars.as_ref().is_some_and(|own| own.is_settled)
    }

    /// Whether a layer further in has nothing to add. A part that was absent here may be known
    /// there, after sign-in or routing.
    pub(crate) fn is_final(&self) -> bool {
        !matches!(self.treatment, Treatment::Skipped(_) | Treatment::CountUntilKnown)
    }

    /// The counters, as a store is told of them.
    #[inline]
    pub(crate) fn entry(&self) -> Entry<'_> {
        let rule = self.compiled();
        let entry = Entry::new(&rule.scope, self.subject.as_bytes(), &self.tier.limits)
            .with_cost(self.cost)
            .with_ban(rule.written.ban)
            .with_shadow(rule.written.shadow)
            .with_near_limit(rule.written.near_limit)
            .with_time_zone(rule.time_zone.as_ref());
        let Some(own) = &self.particulars else { return entry };
        entry
            .with_time_zone(own.time_zone.as_ref().or(rule.time_zone.as_ref()))
            .with_billing_day(own.billing_day)
            .with_place(own.place)
            .with_patience(own.patience)
    }
}
