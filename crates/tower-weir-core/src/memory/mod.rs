//! The store that needs no server.

mod apply;
mod controls;
mod janitor;
mod shard;
mod slot;
mod table;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use table::Table;

use crate::{Capability, Clock, ControlStore, Health, Operation, Reply, Store};

/// Counters in this process's memory. Clones share them.
///
/// It frees counters within about a second of their running out. At its capacity it gives up
/// little-used ones to make room, but never those of a subject that is exhausted, is being denied
/// or holds a place in flight. If it finds no others, a new subject gets [`Full`](crate::StoreErrorKind::Full).
///
/// ```
/// use tower_weir_core::MemoryStore;
///
/// let store = MemoryStore::builder().capacity(50_000).build();
/// assert!(store.is_empty());
/// ```
#[derive(Clone)]
pub struct MemoryStore(Arc<Table>);

/// Sets a [`MemoryStore`] up.
#[derive(Debug)]
#[must_use]
pub struct MemoryStoreBuilder {
    capacity: usize,
    clock: Option<Box<dyn Clock>>,
}

impl MemoryStoreBuilder {
    /// The most pairs of rule and subject to keep; one million unless set. Memory is taken as
    /// they come.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity: capacity.clamp(1, u32::MAX as usize), ..self }
    }

    /// Where time comes from; the system clock unless set.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Box::new(clock)), ..self }
    }

    /// Makes the store.
    pub fn build(self) -> MemoryStore {
        let table = Arc::new(Table::new(self.capacity, self.clock));
        janitor::look_after(&table);
        MemoryStore(table)
    }
}

impl MemoryStore {
    /// A store for up to a million subjects, on the system clock.
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Starts on a store with other settings.
    pub fn builder() -> MemoryStoreBuilder {
        MemoryStoreBuilder { capacity: 1_000_000, clock: None }
    }

    /// How many pairs of rule and subject are kept now.
    pub fn len(&self) -> usize {
        self.0.len.load(Ordering::Relaxed)
    }

    /// Whether nothing is kept.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl Store for MemoryStore {
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        Reply::ready(apply::apply(&self.0, operation))
    }

    fn health(&self) -> Health {
        Health::Up
    }

    fn supports(&self, _: Capability) -> bool {
        true
    }

    fn controls(&self, namespace: &str) -> Option<Arc<dyn ControlStore>> {
        Some(Arc::new(controls::MemoryControls::new(&self.0, namespace)))
    }
}

#[cfg(test)]
mod tests;
