//! Leases: a store around the app's store, which charges the units of rules with `lease: true` in
//! chunks and hands them out from memory.
//!
//! No request waits for a chunk. One that finds no units goes to the store as it would with no
//! lease, and chunks are fetched on the side. The store sees only charges and refunds.
//!
//! `holding` decides, from the `demand` and the store's last `answer`; these take the time as an
//! argument and do no I/O. `accounts` finds a subject's holding, `charge` and `overdraft` serve one
//! operation, and `lessee` fetches chunks and gives them back. Nothing here knows of policies or HTTP.

mod accounts;
mod answer;
mod charge;
mod demand;
mod holding;
mod lessee;
mod overdraft;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lessee::Lessee;
use tower_weir_core::{
    Action, Capability, Clock, ControlStore, Health, Operation, Reply, Scope, Store,
};

pub(crate) struct LeasingStore {
    store: Arc<dyn Store>,
    /// All that a policy with no lease ever reads here.
    has_leases: AtomicBool,
    lessee: Arc<Lessee>,
}

impl LeasingStore {
    pub(crate) fn new(store: Box<dyn Store>, clock: Arc<dyn Clock>) -> Self {
        let store: Arc<dyn Store> = store.into();
        Self { lessee: Lessee::new(store.clone(), clock), has_leases: false.into(), store }
    }

    /// Leases for these rules from now on. What is held for others falls idle, and so goes back.
    pub(crate) fn lease_for(&self, rules: impl Iterator<Item = Scope>, store_timeout: Duration) {
        let mut accounts = self.lessee.accounts.write();
        (accounts.leased, accounts.store_timeout) = (rules.collect(), store_timeout);
        self.has_leases.store(!accounts.leased.is_empty(), Ordering::Relaxed);
    }

    /// Gives every unspent unit back, and waits for the store to have them.
    pub(crate) async fn give_all_back(&self) {
        self.lessee.give_all_back().await;
    }

    fn apply_with_leases(&self, operation: &Operation<'_>) -> Reply {
        match operation.action() {
            Action::Charge => return charge::apply(&self.lessee, operation),
            Action::Record => return overdraft::record(&self.lessee, operation),
            action @ (Action::Refund | Action::Clear | Action::Reset) => {
                let accounts = self.lessee.accounts.read();
                for account in operation.entries().iter().flat_map(|it| accounts.of_subject(it)) {
                    match action {
                        Action::Refund => account.holding.lock().forget_refusal(),
                        _ => account.holding.lock().start_afresh(),
                    }
                }
            }
            _ => {}
        }
        self.store.apply(operation)
    }
}

impl Store for LeasingStore {
    #[inline]
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        if self.has_leases.load(Ordering::Relaxed) {
            self.apply_with_leases(operation)
        } else {
            self.store.apply(operation)
        }
    }

    fn health(&self) -> Health {
        self.store.health()
    }

    fn supports(&self, capability: Capability) -> bool {
        self.store.supports(capability)
    }

    fn controls(&self, namespace: &str) -> Option<Arc<dyn ControlStore>> {
        self.store.controls(namespace)
    }
}

impl fmt::Debug for LeasingStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.store.fmt(f)
    }
}
