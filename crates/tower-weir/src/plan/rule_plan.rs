//! What this step gives.

use std::sync::Arc;

use smallvec::SmallVec;
use tower_weir_core::Entry;

use super::{CompiledRule, KeyType, Subject, TierLimits};

/// One [`RulePlan`] for each rule that applies, in the order they were matched.
pub(crate) type Plan = SmallVec<[RulePlan; 3]>;

/// What one rule makes of one attempt.
#[derive(Clone)]
pub(crate) struct RulePlan {
    pub(crate) tier: Arc<TierLimits>,
    /// Empty if the key lacks a part.
    pub(crate) subject: Subject,
    pub(crate) key_type: KeyType,
    pub(crate) cost: u64,
    pub(crate) treatment: Treatment,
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
}

impl RulePlan {
    #[inline]
    pub(crate) fn rule(&self) -> &CompiledRule {
        &self.tier.rule
    }

    pub(crate) fn key_type_label(&self) -> &str {
        self.rule().label(self.key_type)
    }

    #[inline]
    pub(crate) fn is_counted(&self) -> bool {
        matches!(self.treatment, Treatment::Count | Treatment::CountUntilKnown)
    }

    /// Whether a layer further in has nothing to add. A part that was absent here may be known
    /// there, after sign-in or routing.
    pub(crate) fn is_final(&self) -> bool {
        !matches!(self.treatment, Treatment::Skipped(_) | Treatment::CountUntilKnown)
    }

    /// The counters, as a store is told of them.
    #[inline]
    pub(crate) fn entry(&self) -> Entry<'_> {
        let rule = self.rule();
        Entry::new(&rule.scope, self.subject.as_bytes(), &self.tier.limits)
            .with_cost(self.cost)
            .with_ban(rule.written.ban)
            .with_shadow(rule.written.shadow)
            .with_near_limit(rule.written.near_limit)
    }
}
