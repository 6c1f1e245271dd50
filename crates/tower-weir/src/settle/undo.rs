//! Refunds or clears charges.

use tower_weir_core::Action;

use super::change::Change;
use crate::ask;
use crate::decision::{RuleDecision, RuleDecisions};

/// The rules as they stand once each has had the action that `choose` gives it.
pub(super) async fn charges(
    rules: Vec<&RuleDecision>,
    choose: impl Fn(&RuleDecision) -> Option<Action>,
) -> RuleDecisions {
    let start = |rule: &&RuleDecision| Change::start(rule, choose(rule)?, rule.take_charge()?);
    let started: Vec<_> = rules.iter().map(start).collect();
    let mut settled = Vec::new();
    for (rule, change) in rules.into_iter().zip(started) {
        let answer = match change {
            Some(change) => change.answer().await,
            None => None,
        };
        settled.push(match answer {
            Some(Ok(outcome)) => {
                let answer = ask::answer_at(&outcome, Some(0), rule.is_local());
                RuleDecision::new(rule.plan.clone(), answer)
            }
            Some(Err(error)) => {
                rule.plan.compiled().store.note_failure(&error);
                rule.clone()
            }
            None => rule.clone(),
        });
    }
    settled.into()
}
