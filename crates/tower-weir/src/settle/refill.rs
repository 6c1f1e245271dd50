//! What a token bucket can still take back of a charge.
//!
//! A bucket refills its oldest units first, and a unit that has refilled must not come back a second
//! time as a refund. The store does not know where in the bucket a charge lay; its verdict does.

use std::ops::Range;

use smallvec::SmallVec;
use tower_weir_core::{Algorithm, Limit, Usage};

use crate::decision::RuleDecision;

/// How many of `units` each limit of the rule is to take back.
pub(super) fn returnable(charged: &RuleDecision, units: &Range<u64>) -> SmallVec<[u64; 2]> {
    let (Some(verdict), Some(answered_at)) = (charged.verdict(), charged.answered_at) else {
        return SmallVec::new();
    };
    let elapsed = charged.plan.compiled().store.clock.now().since(answered_at).as_micros();
    let (all, behind_them) = (units.end - units.start, charged.plan.cost.saturating_sub(units.end));
    let of_limit = |(limit, usage): (&Limit, &Usage)| {
        if limit.algorithm() != Algorithm::TokenBucket {
            return all;
        }
        let refilled = elapsed * u128::from(limit.amount()) / limit.period().duration().as_micros();
        let refilled = refilled.try_into().unwrap_or(u64::MAX);
        all.min(usage.used().saturating_sub(behind_them).saturating_sub(refilled))
    };
    charged.plan.tier.limits.iter().zip(verdict.usages()).map(of_limit).collect()
}
