//! Overrides and blocks that are made or lifted while an attempt waits.

use std::pin::pin;
use std::time::Duration;

use tokio::time::timeout;

use crate::plan::{Plan, RulePlan};

/// Looking also counts as a use of the list, which makes the store keep it in step.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Plans the attempt again, if the overrides and blocks may have changed since it last did.
pub(crate) type Replan<'a> = dyn FnMut() -> Option<Plan> + Send + 'a;

/// Waits, unless the attempt gets another plan first. The error is that plan.
pub(super) async fn unless_revised<T>(
    plan: &[RulePlan],
    replan: &mut Replan<'_>,
    waiting: impl Future<Output = T>,
) -> Result<T, Plan> {
    let mut waiting = pin!(waiting);
    loop {
        let ended = timeout(LOOK_EVERY, &mut waiting).await;
        match (replan().filter(|new| differs(plan, new)), ended) {
            (Some(new), _) => return Err(new),
            (None, Ok(value)) => return Ok(value),
            (None, Err(_)) => {}
        }
    }
}

fn differs(old: &[RulePlan], new: &[RulePlan]) -> bool {
    old.iter().zip(new).any(|(old, new)| {
        new.block().is_some()
            || new.tier.limits != old.tier.limits
            || new.rule().shadow != old.rule().shadow
    })
}
