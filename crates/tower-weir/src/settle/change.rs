//! One change to a charge, sent to the store that made it.

use std::ops::Range;

use tokio::task::JoinHandle;
use tokio::time::Instant;
use tower_weir_core::{Action, Entry, Operation, Outcome, StoreError};

use super::refill;
use crate::decision::RuleDecision;
use crate::store::GuardedStore;

pub(super) enum Change {
    Done(Result<Outcome, StoreError>),
    /// A task of its own, so that several run together and outlive a caller who goes away.
    Running(JoinHandle<Result<Outcome, StoreError>>),
}

impl Change {
    /// A refund is tied to the time of the charge, so that it makes no room in a later window.
    /// `units` says which of the charge's are meant, in the order in which a bucket refills them.
    pub(super) fn start(
        charged: &RuleDecision,
        action: Action,
        units: &Range<u64>,
    ) -> Option<Self> {
        let (rule, charged_at) = (charged.plan.compiled(), Some(charged.verdict()?.time()));
        let send = |entry: Entry<'_>, units| {
            let entries = [entry.with_cost(units).with_charged_at(charged_at)];
            let operation = Operation::new(action, &entries).with_timeout(rule.store_timeout);
            if action == Action::Clear {
                rule.store.clear_locally(&operation);
            }
            rule.store.of_kind(charged.is_local()).apply(&operation)
        };

        // An entry has one cost, so a limit that takes back more than the others gets that first.
        let of_each = (action == Action::Refund).then(|| refill::returnable(charged, units));
        let of_each = of_each.unwrap_or_default();
        let of_all = of_each.iter().copied().min().unwrap_or(units.end - units.start);
        let surpluses = (charged.plan.tier.limits.chunks(1).zip(of_each))
            .filter(|(limit, units)| *units > of_all && !limit[0].is_in_flight())
            .map(|(limit, units)| {
                send(
                    Entry::new(&rule.scope, charged.plan.subject.as_bytes(), limit),
                    units - of_all,
                )
            });
        let mut earlier = Vec::from_iter(surpluses);
        earlier.retain_mut(|reply| reply.take_ready().is_none());
        let mut reply = send(charged.plan.entry(), of_all);
        if let Some(answer) = earlier.is_empty().then(|| reply.take_ready()).flatten() {
            return Some(Self::Done(answer));
        }
        let now = Instant::now();
        let deadline = now + rule.store_timeout;
        let answer = async move {
            for reply in earlier {
                GuardedStore::wait(reply, now, deadline).await?;
            }
            GuardedStore::wait(reply, now, deadline).await
        };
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
