//! Refunds or clears charges.

use tower_weir_core::Action;

use super::change::Change;
use crate::ask;
use crate::decision::{RuleDecision, RuleDecisions};

/// Starts the action that `choose` gives each rule. The future has the rules as they then stand.
pub(super) fn charges(
    rules: Vec<&RuleDecision>,
    choose: impl Fn(&RuleDecision) -> Option<Action>,
) -> impl Future<Output = RuleDecisions> {
    let start = |rule: &&RuleDecision| Change::start(rule, choose(rule)?, rule.take_charge()?);
    let started: Vec<_> = rules.iter().map(start).collect();
    async move {
        let mut settled = Vec::new();
        for (rule, change) in rules.into_iter().zip(started) {
            settled.push(after(rule, change).await.unwrap_or_else(|| rule.clone()));
        }
        settled.into()
    }
}

async fn after(rule: &RuleDecision, change: Option<Change>) -> Option<RuleDecision> {
    let answer = change?.answer().await?;
    let mut outcome =
        answer.inspect_err(|error| rule.plan.compiled().store.note_failure(error)).ok()?;
    if let Some(estimate) = &rule.estimate {
        outcome = estimate.late_refund.lock().await.take().unwrap_or(outcome);
    }
    let answer = ask::answer_at(&outcome, Some(0), rule.is_local());
    Some(RuleDecision::new(rule.plan.once_settled(), answer))
}
