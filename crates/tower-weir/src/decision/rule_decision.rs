//! One rule's part in a decision.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tower_weir_core::{Timestamp, Verdict};

use super::{Estimate, LimitStatus, Reason};
use crate::plan::{RulePlan, Treatment};
use crate::policy::{OnStoreError, Rule};

/// What a rule planned, and what the store said of it.
pub(crate) struct RuleDecision {
    pub(crate) plan: RulePlan,
    pub(crate) answer: StoreAnswer,
    /// Several layers can see this charge and want to give it back. Only the first may.
    given_back: AtomicBool,
    /// Set if the charge is one that a true cost can replace. It then knows what is left to give back.
    pub(crate) estimate: Option<Arc<Estimate>>,
    /// On this host's clock. Set if a token bucket may have to take the charge back much later.
    pub(crate) answered_at: Option<Timestamp>,
}

#[derive(Clone)]
pub(crate) enum StoreAnswer {
    /// The rule had nothing to count, or another had refused already.
    NotAsked,
    /// The store or a lookup failed.
    Failed,
    Counted {
        verdict: Verdict,
        /// On the clock of the store that answered.
        now: Timestamp,
        /// Whether that was this process's stand-in for a store that failed.
        is_local: bool,
    },
}

impl RuleDecision {
    #[inline]
    pub(crate) fn new(plan: RulePlan, answer: StoreAnswer) -> Self {
        let is_estimate = plan.rule().is_estimated
            && matches!(&answer, StoreAnswer::Counted { verdict, .. } if verdict.is_charged());
        let estimate = is_estimate.then(|| Arc::new(Estimate::new(plan.cost)));
        let answered_at = plan.tier.refunds_to_a_bucket.then(|| plan.compiled().store.clock.now());
        Self { plan, answer, given_back: AtomicBool::new(false), estimate, answered_at }
    }

    /// The rule as the policy has it.
    #[inline]
    pub(crate) fn rule(&self) -> &Rule {
        self.plan.rule()
    }

    #[inline]
    pub(crate) fn verdict(&self) -> Option<&Verdict> {
        match &self.answer {
            StoreAnswer::Counted { verdict, .. } => Some(verdict),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn is_charged(&self) -> bool {
        self.verdict().is_some_and(Verdict::is_charged)
    }

    #[inline]
    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.answer, StoreAnswer::Failed)
    }

    /// Whether this process counted it alone, for a store that failed.
    pub(crate) fn is_local(&self) -> bool {
        matches!(self.answer, StoreAnswer::Counted { is_local: true, .. })
    }

    /// The units of a charge that nobody has given back yet. It gives them only once.
    pub(crate) fn take_charge(&self) -> Option<u64> {
        match &self.estimate {
            Some(estimate) => estimate.take(),
            None => (self.is_charged() && !self.given_back.swap(true, Ordering::Relaxed))
                .then_some(self.plan.cost),
        }
    }

    /// Why this rule would refuse the attempt.
    #[inline]
    pub(crate) fn objection(&self) -> Option<Reason> {
        match &self.answer {
            StoreAnswer::Counted { verdict, .. } if verdict.fits() || verdict.is_charged() => None,
            StoreAnswer::Counted { verdict, .. } if verdict.banned_until().is_some() => {
                Some(Reason::Banned)
            }
            StoreAnswer::Counted { .. } => Some(Reason::LimitExceeded),
            StoreAnswer::Failed if self.plan.block().is_some() => Some(Reason::Banned),
            StoreAnswer::Failed => (self.plan.compiled().on_store_error == OnStoreError::Deny)
                .then_some(Reason::StoreUnavailable),
            StoreAnswer::NotAsked => matches!(self.plan.treatment, Treatment::Missing(_))
                .then_some(Reason::IdentityMissing),
        }
    }

    /// Whether it objects, and is no shadow.
    #[inline]
    pub(crate) fn refuses(&self) -> bool {
        self.objection().is_some() && !self.rule().shadow
    }

    #[inline]
    pub(crate) fn limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        let (verdict, now) = match &self.answer {
            StoreAnswer::Counted { verdict, now, .. } => (Some(verdict), *now),
            _ => (None, Timestamp::default()),
        };
        LimitStatus::all(&self.plan, verdict, now)
    }
}

impl Clone for RuleDecision {
    fn clone(&self) -> Self {
        let given_back = self.given_back.load(Ordering::Relaxed).into();
        Self {
            plan: self.plan.clone(),
            answer: self.answer.clone(),
            given_back,
            estimate: self.estimate.clone(),
            answered_at: self.answered_at,
        }
    }
}
