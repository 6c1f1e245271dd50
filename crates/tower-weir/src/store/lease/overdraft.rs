//! A charge past the limit, after which held units must not be spent.

use std::sync::Arc;

use tower_weir_core::{Entry, Limit, Operation, Reply, Usage};

use super::lessee::Lessee;

/// Passes a `Record` on, and gives up what is held for each subject that it leaves over a limit.
pub(super) fn record(lessee: &Lessee, operation: &Operation<'_>) -> Reply {
    let of_entry = |entry: &Entry<'_>| {
        let accounts: Vec<Arc<_>> = lessee.accounts.read().of_subject(entry).into();
        (accounts, entry.limits().to_vec())
    };
    let leased = Vec::from_iter(operation.entries().iter().map(of_entry));
    let reply = lessee.store.apply(operation);
    if leased.iter().all(|(accounts, _)| accounts.is_empty()) {
        return reply;
    }
    Reply::pending(async move {
        let outcome = reply.await?;
        for ((accounts, limits), verdict) in leased.iter().zip(outcome.verdicts()) {
            let is_over = |(limit, usage): (&Limit, &Usage)| usage.used() > limit.capacity();
            if limits.iter().zip(verdict.usages()).any(is_over) {
                accounts.iter().for_each(|account| account.holding.lock().start_afresh());
            }
        }
        Ok(outcome)
    })
}
