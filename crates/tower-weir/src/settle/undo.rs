//! Refunds or clears charges, each in the store that made it.

use tokio::task::JoinHandle;
use tokio::time::Instant;
use tower_weir_core::{Action, Operation, Outcome, Store, StoreError};

use crate::ask;
use crate::decision::{RuleDecision, RuleDecisions, StoreAnswer};
use crate::store::GuardedStore;

enum Undoing {
    Done(Result<Outcome, StoreError>),
    /// A task of its own, so that several run together and outlive a caller who goes away.
    Running(JoinHandle<Result<Outcome, StoreError>>),
}

/// The rules as they stand once each has had the action that `choose` gives it.
pub(super) async fn charges(
    rules: Vec<&RuleDecision>,
    choose: impl Fn(&RuleDecision) -> Option<Action>,
) -> RuleDecisions {
    let started: Vec<_> = rules.iter().map(|rule| start(rule, choose(rule)?)).collect();
    let mut settled = Vec::new();
    for (rule, undoing) in rules.into_iter().zip(started) {
        let answer = match undoing {
            Some(Undoing::Done(answer)) => Some(answer),
            Some(Undoing::Running(task)) => task.await.ok(),
            None => None,
        };
        let is_local = matches!(rule.answer, StoreAnswer::Counted { is_local: true, .. });
        settled.push(match answer {
            Some(Ok(outcome)) => {
                RuleDecision::new(rule.plan.clone(), ask::answer_at(&outcome, Some(0), is_local))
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

fn start(decided: &RuleDecision, action: Action) -> Option<Undoing> {
    let StoreAnswer::Counted { verdict, is_local, .. } = &decided.answer else { return None };
    if !decided.take_charge() {
        return None;
    }
    let rule = decided.plan.compiled();
    let entries = [decided.plan.entry().with_charged_at(Some(verdict.time()))];
    let operation = Operation::new(action, &entries).with_timeout(rule.store_timeout);
    if action == Action::Clear {
        rule.store.clear_locally(&operation);
    }
    let store: &dyn Store = if *is_local { rule.store.local() } else { &*rule.store.shared };
    let (mut reply, now) = (store.apply(&operation), Instant::now());
    Some(match reply.take_ready() {
        Some(answer) => Undoing::Done(answer),
        None => {
            Undoing::Running(tokio::spawn(GuardedStore::wait(reply, now, now + rule.store_timeout)))
        }
    })
}
