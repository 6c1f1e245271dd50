//! One change to a charge, sent to the store that made it.

use tokio::task::JoinHandle;
use tokio::time::Instant;
use tower_weir_core::{Action, Operation, Outcome, StoreError};

use crate::decision::RuleDecision;
use crate::store::GuardedStore;

pub(super) enum Change {
    Done(Result<Outcome, StoreError>),
    /// A task of its own, so that several run together and outlive a caller who goes away.
    Running(JoinHandle<Result<Outcome, StoreError>>),
}

impl Change {
    /// A refund is tied to the time of the charge, so that it makes no room in a later window.
    pub(super) fn start(charged: &RuleDecision, action: Action, units: u64) -> Option<Self> {
        let (rule, charged_at) = (charged.plan.compiled(), charged.verdict()?.time());
        let entries = [charged.plan.entry().with_cost(units).with_charged_at(Some(charged_at))];
        let operation = Operation::new(action, &entries).with_timeout(rule.store_timeout);
        if action == Action::Clear {
            rule.store.clear_locally(&operation);
        }
        let mut reply = rule.store.of_kind(charged.is_local()).apply(&operation);
        if let Some(answer) = reply.take_ready() {
            return Some(Self::Done(answer));
        }
        let now = Instant::now();
        let answer = GuardedStore::wait(reply, now, now + rule.store_timeout);
        rule.store.errands.spawn(answer).map(Self::Running)
    }

    /// `None` if the runtime is shutting down.
    pub(super) async fn answer(self) -> Option<Result<Outcome, StoreError>> {
        match self {
            Self::Done(answer) => Some(answer),
            Self::Running(task) => task.await.ok(),
        }
    }
}
