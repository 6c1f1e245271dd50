//! When a request at the back of a queue would fit, other processes aside.

use std::time::Duration;

use tower_weir_core::Algorithm;

use crate::LimitStatus;
use crate::decision::RuleDecision;

/// How long after `denial` there will have been room for so many units. It errs on the short side,
/// and counts nothing for a place in flight, since a request that waits too long is still refused.
pub(super) fn time_for(units: u64, denial: &RuleDecision) -> Duration {
    let rates = denial.limits().filter(|limit| !limit.limit().is_in_flight());
    rates.map(|limit| under(&limit, units, denial.plan.cost)).max().unwrap_or_default()
}

fn under(status: &LimitStatus<'_>, units: u64, denied_cost: u64) -> Duration {
    let (limit, is_denied) = (status.limit(), status.is_denied());
    let (period, left) = (limit.period().duration().as_micros(), status.remaining());
    let (first_wait, further_micros) = match limit.algorithm() {
        _ if units == 0 || units <= left && !is_denied => return Duration::ZERO,
        Algorithm::TokenBucket => {
            let (wait, covered) = if is_denied {
                (status.reset_after(), denied_cost)
            } else {
                (Duration::ZERO, left + 1)
            };
            let further = u128::from(units.saturating_sub(covered));
            (wait, further * period / u128::from(limit.amount().max(1)))
        }
        algorithm => {
            let further = units.saturating_sub(if is_denied { 1 } else { left + 1 });
            // A sliding window that has not denied frees its first units before its last.
            let is_known = is_denied || algorithm != Algorithm::Sliding;
            let wait = if is_known { status.reset_after() } else { Duration::ZERO };
            (wait, u128::from(further / limit.capacity().max(1)) * period)
        }
    };
    first_wait.saturating_add(Duration::from_micros(further_micros.try_into().unwrap_or(u64::MAX)))
}
