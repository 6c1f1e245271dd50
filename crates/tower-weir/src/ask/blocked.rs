//! A block is told as a ban is, though no store was asked to charge anything.

use smallvec::SmallVec;
use tower_weir_core::{Action, Entry, Limit, Operation, Period, State};

use crate::decision::StoreAnswer;
use crate::plan::{Block, RulePlan};

#[cold]
pub(super) fn answer(rule: &RulePlan, block: &Block, asked: StoreAnswer) -> StoreAnswer {
    let (verdict, now) = match asked {
        StoreAnswer::Counted { verdict, now, .. } => (Some(verdict), now),
        // Only a peek asks, and its figures would be false.
        StoreAnswer::Failed => return asked,
        StoreAnswer::NotAsked => {
            // Each limit is judged as one that has room, so that the block alone sets the wait.
            let roomy = rule.tier.limits.iter().filter_map(|_| Limit::new(1, Period::SECOND).ok());
            let limits: SmallVec<[_; 2]> = roomy.collect();
            let entries = [Entry::new(&rule.compiled().scope, rule.subject.as_bytes(), &limits)];
            let unused =
                Operation::new(Action::Peek, &entries).apply_to(&mut [State::default()], block.now);
            (unused.verdicts().first().cloned(), block.now)
        }
    };
    let Some(verdict) = verdict else { return StoreAnswer::Failed };
    StoreAnswer::Counted {
        verdict: verdict.with_ban(block.control.until.into()),
        now,
        is_local: false,
    }
}
