//! The app's store, with a deadline on its answers and a stand-in for its outages.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tower_weir_core::{
    Clock, ControlStore, Health, MemoryStore, Operation, Outcome, Reply, Store, StoreError,
    StoreErrorKind,
};

use super::errands::Errands;
use super::lease::LeasingStore;
use crate::log::Occasional;
use crate::metrics;

pub(crate) struct GuardedStore {
    pub(crate) shared: LeasingStore,
    /// For rules with `on_store_error: local`, made when first needed.
    local: OnceLock<MemoryStore>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) errands: Errands,
    error_log: Occasional,
    /// Those of the latest namespace, so that a reload during an outage does not forget them.
    controls: Mutex<Option<(String, Arc<dyn ControlStore>)>>,
}

impl GuardedStore {
    pub(crate) fn new(shared: Box<dyn Store>, clock: Arc<dyn Clock>) -> Self {
        Self {
            shared: LeasingStore::new(shared, clock.clone()),
            local: OnceLock::new(),
            clock,
            errands: Errands::default(),
            error_log: Occasional::default(),
            controls: Mutex::default(),
        }
    }

    /// The overrides and blocks of a namespace, if the store keeps any.
    pub(crate) fn controls(&self, namespace: &str) -> Option<Arc<dyn ControlStore>> {
        let mut kept = self.controls.lock();
        if kept.as_ref().is_none_or(|(known, _)| known != namespace) {
            *kept = Some((namespace.to_owned(), self.shared.controls(namespace)?));
        }
        kept.as_ref().map(|(_, controls)| controls.clone())
    }

    /// The counters that this process keeps alone while the shared store fails.
    pub(crate) fn local(&self) -> &MemoryStore {
        self.local.get_or_init(|| MemoryStore::builder().clock(self.clock.clone()).build())
    }

    /// The store that made a charge, which is the one to change it.
    pub(crate) fn of_kind(&self, is_local: bool) -> &dyn Store {
        if is_local { self.local() } else { &self.shared }
    }

    /// Clears local counters too, which would otherwise return in the next outage.
    pub(crate) fn clear_locally(&self, operation: &Operation<'_>) {
        self.local.get().map(|local| local.apply(operation).take_ready());
    }

    /// Waits for a reply that was not ready at once, no longer than until `deadline`.
    pub(crate) async fn wait(
        reply: Reply,
        started: Instant,
        deadline: Instant,
    ) -> Result<Outcome, StoreError> {
        let late =
            |_| Err(StoreError::new(StoreErrorKind::Timeout, "no answer within `store_timeout`"));
        let answer = timeout_at(deadline, reply).await.unwrap_or_else(late);
        metrics::store_latency(started.elapsed());
        answer
    }

    #[cold]
    pub(crate) fn note_failure(&self, error: &StoreError) {
        metrics::store_error(Some(error.kind()));
        let is_outage =
            matches!(error.kind(), StoreErrorKind::Unavailable | StoreErrorKind::Timeout);
        let store_logs_it = is_outage && self.shared.health() != Health::Unknown;
        if !store_logs_it && self.error_log.is_due() {
            tracing::error!(cause = %error, "the rate-limit store failed");
        }
    }

    #[cold]
    pub(crate) fn note_unknown_verdict(&self) {
        metrics::store_error(Some(StoreErrorKind::Unavailable));
        if self.error_log.is_due() {
            tracing::warn!(
                "a rule went uncounted: its shard is lost, its value is newer, or the store is full"
            );
        }
    }
}
