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
    let started: Vec<_> = rules.iter().map(|rule| start(rule, choose(rule)?)).collect();
    async move {
        let mut settled = Vec::new();
        for (rule, changes) in rules.into_iter().zip(started) {
            settled.push(after(rule, changes).await.unwrap_or_else(|| rule.clone()));
        }
        settled.into()
    }
}

/// The refund of what a true cost added, if there is any, and then the change to the charge itself.
type Changes = (Option<Change>, Change);

fn start(rule: &RuleDecision, action: Action) -> Option<Changes> {
    let units = rule.take_charge()?;
    let added = rule.estimate.as_ref().and_then(|estimate| estimate.take_added());
    let of_added = (added.filter(|_| action == Action::Refund))
        .and_then(|added| Change::start(&added, action, &(0..added.plan.cost)));
    Some((of_added, Change::start(rule, action, &(0..units))?))
}

async fn after(rule: &RuleDecision, changes: Option<Changes>) -> Option<RuleDecision> {
    let (of_added, change) = changes?;
    let answer = match of_added {
        Some(of_added) => of_added.answer().await?.and(change.answer().await?),
        None => change.answer().await?,
    };
    let mut outcome =
        answer.inspect_err(|error| rule.plan.compiled().store.note_failure(error)).ok()?;
    if let Some(estimate) = &rule.estimate {
        outcome = estimate.late_refund.lock().await.take().unwrap_or(outcome);
    }
    let answer = ask::answer_at(&outcome, Some(0), rule.is_local());
    Some(RuleDecision::new(rule.plan.once_settled(), answer))
}
