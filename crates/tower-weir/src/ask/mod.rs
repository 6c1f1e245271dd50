//! The fourth step: what the store says of a plan.
//!
//! It takes a [`Plan`](crate::plan::Plan) and gives a [`RuleDecision`] for each rule. All counters
//! of the plan go to the store in one operation ([`send`]). Where that fails, rules with
//! `on_store_error: local` are counted in this process instead ([`receive`]).
//!
//! Nothing here knows HTTP.

mod blocked;
mod unanswered;

use std::time::Duration;

use smallvec::SmallVec;
use tower_weir_core::{Action, Operation, Outcome, Reply, Store, StoreError, Timestamp, Verdict};
pub(crate) use unanswered::Unanswered;

use crate::decision::{RuleDecision, RuleDecisions, StoreAnswer};
use crate::plan::{RulePlan, Treatment};
use crate::policy::OnStoreError;
use crate::store::GuardedStore;

/// Starts the operation. The store is left alone if nothing is to be counted, or a rule refuses
/// already.
#[inline]
pub(crate) fn send(
    store: &GuardedStore,
    plan: &[RulePlan],
    action: Action,
    timeout: Duration,
) -> Reply {
    let mut entries = SmallVec::<[_; 4]>::new();
    for rule in plan.iter().filter(|rule| rule.is_counted()) {
        entries.push(rule.entry());
    }
    if entries.is_empty() || is_refused_unasked(plan) {
        return Reply::ready(Ok(Outcome::new(Timestamp::default(), [])));
    }
    store.shared.apply(&Operation::new(action, &entries).with_timeout(timeout))
}

#[inline]
fn is_refused_unasked(plan: &[RulePlan]) -> bool {
    let objects = |rule: &&RulePlan| match rule.treatment {
        Treatment::Missing(_) => true,
        Treatment::LookupFailed => rule.compiled().on_store_error == OnStoreError::Deny,
        _ => false,
    };
    plan.iter().filter(objects).any(|rule| !rule.rule().shadow)
}

/// Gives each rule its part of the answer to what [`send`] sent.
#[inline]
pub(crate) fn receive(
    store: &GuardedStore,
    plan: &[RulePlan],
    action: Action,
    answer: &Result<Outcome, StoreError>,
) -> RuleDecisions {
    let now = answer.as_ref().map_or(Timestamp::default(), Outcome::now);
    let mut verdicts = answer.as_ref().map_or(&[][..], Outcome::verdicts).iter();
    let decide = |rule: &RulePlan| {
        let verdict = if rule.is_counted() { verdicts.next() } else { None };
        let answer = match verdict.filter(|verdict| verdict.is_known()) {
            Some(verdict) => {
                StoreAnswer::Counted { verdict: verdict.clone(), now, is_local: false }
            }
            None if rule.treatment == Treatment::LookupFailed => StoreAnswer::Failed,
            None if rule.is_counted() && !is_refused_unasked(plan) => StoreAnswer::Failed,
            None => StoreAnswer::NotAsked,
        };
        let answer = match rule.block() {
            Some(block) => blocked::answer(rule, block, answer),
            None => answer,
        };
        RuleDecision::new(rule.clone(), answer)
    };
    let rules: RuleDecisions = plan.iter().map(decide).collect();
    if !rules.iter().any(RuleDecision::has_failed) {
        return rules;
    }
    match answer {
        Ok(outcome) if outcome.verdicts().iter().all(Verdict::is_known) => {}
        Ok(_) => store.note_unknown_verdict(),
        Err(error) => store.note_failure(error),
    }
    count_locally(store, rules, action)
}

/// A rule for which the store has no verdict has failed.
pub(crate) fn answer_at(outcome: &Outcome, position: Option<usize>, is_local: bool) -> StoreAnswer {
    match position.and_then(|at| outcome.verdicts().get(at)).filter(|verdict| verdict.is_known()) {
        Some(verdict) => {
            StoreAnswer::Counted { verdict: verdict.clone(), now: outcome.now(), is_local }
        }
        None => StoreAnswer::Failed,
    }
}

/// Asks this process's own counters about the failed rules that say so.
#[cold]
fn count_locally(store: &GuardedStore, rules: RuleDecisions, action: Action) -> RuleDecisions {
    let falls_back = |rule: &RuleDecision| {
        rule.has_failed()
            && rule.plan.compiled().on_store_error == OnStoreError::Local
            && rule.plan.subject.name().is_some()
    };
    let entries: Vec<_> =
        rules.iter().filter(|rule| falls_back(rule)).map(|rule| rule.plan.entry()).collect();
    if entries.is_empty() || rules.iter().any(RuleDecision::refuses) {
        return rules;
    }
    let answer = store.local().apply(&Operation::new(action, &entries)).take_ready();
    let Some(Ok(outcome)) = answer.map(|answer| answer.inspect_err(|it| store.note_failure(it)))
    else {
        return rules;
    };
    let mut position = 0..;
    let counted = |rule: &RuleDecision| match falls_back(rule) {
        true => RuleDecision::new(rule.plan.clone(), answer_at(&outcome, position.next(), true)),
        false => rule.clone(),
    };
    rules.iter().map(counted).collect()
}
