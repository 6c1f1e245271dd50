//! The fourth step: what the store says of a plan.
//!
//! It takes a [`Plan`] and gives a [`RuleDecision`] for each rule. All counters of the plan go to
//! the store in one operation ([`send`]). Where that fails, rules with `on_store_error: local` are
//! counted in this process instead ([`receive`]).
//!
//! Nothing here knows HTTP.

use std::time::Duration;

use smallvec::SmallVec;
use tower_weir_core::{Action, Operation, Outcome, Reply, Store, StoreError, Verdict};

use crate::decision::{RuleDecision, RuleDecisions, StoreAnswer};
use crate::plan::{Plan, RulePlan, Treatment};
use crate::policy::OnStoreError;
use crate::store::GuardedStore;

/// Starts the operation. There is none if nothing is to be counted, or a rule refuses already.
#[inline]
pub(crate) fn send(
    store: &GuardedStore,
    plan: &Plan,
    action: Action,
    timeout: Duration,
) -> Option<Reply> {
    let mut entries = SmallVec::<[_; 4]>::new();
    for rule in plan {
        if rule.is_counted() {
            entries.push(rule.entry());
        } else if refuses_unasked(rule) {
            return None;
        }
    }
    let operation = Operation::new(action, &entries).with_timeout(timeout);
    (!entries.is_empty()).then(|| store.shared.apply(&operation))
}

fn refuses_unasked(plan: &RulePlan) -> bool {
    let objects = match plan.treatment {
        Treatment::Missing(_) => true,
        Treatment::LookupFailed => plan.rule().on_store_error == OnStoreError::Deny,
        _ => false,
    };
    objects && !plan.rule().written.shadow
}

/// Gives each rule its part of the answer to what [`send`] sent.
#[inline]
pub(crate) fn receive(
    store: &GuardedStore,
    plan: Plan,
    action: Action,
    answer: Option<&Result<Outcome, StoreError>>,
) -> RuleDecisions {
    let outcome =
        answer.map(|answer| answer.as_ref().inspect_err(|error| store.note_failure(error)));
    let (mut rules, mut position) = (RuleDecisions::with_capacity(plan.len()), 0..);
    for rule in plan {
        let answer = match outcome {
            _ if rule.treatment == Treatment::LookupFailed => StoreAnswer::Failed,
            Some(Ok(outcome)) if rule.is_counted() => answer_at(outcome, position.next(), false),
            Some(Err(_)) if rule.is_counted() => StoreAnswer::Failed,
            _ => StoreAnswer::NotAsked,
        };
        rules.push(RuleDecision::new(rule, answer));
    }
    if !rules.iter().any(RuleDecision::has_failed) {
        return rules;
    }
    if let Some(Ok(outcome)) = outcome
        && !outcome.verdicts().iter().all(Verdict::is_known)
    {
        store.note_unknown_verdict();
    }
    count_locally(store, rules, action)
}

/// A rule for which the store has no verdict has failed.
#[inline]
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
            && rule.plan.rule().on_store_error == OnStoreError::Local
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
    let counted = |rule: RuleDecision| match falls_back(&rule) {
        true => RuleDecision::new(rule.plan, answer_at(&outcome, position.next(), true)),
        false => rule,
    };
    rules.into_iter().map(counted).collect()
}
