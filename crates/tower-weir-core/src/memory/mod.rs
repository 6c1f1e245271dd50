//! The store that needs no server.

mod general;
mod janitor;
mod shard;
mod slot;
mod table;

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use shard::Shard;
use siphasher::sip128::SipHasher13;
use slot::Key;

use crate::clock::last_tick;
use crate::{Action, Clock, Entry, Health, Operation, Reply, Store, SystemClock, Timestamp, Usage};

/// Counters in this process's memory. Clones share them.
///
/// It frees counters within about a second of their running out. At its capacity it gives up
/// little-used ones to make room, but never those of a subject that is exhausted or being denied.
/// If it finds no others, a new subject gets [`Full`](crate::StoreErrorKind::Full).
///
/// ```
/// use tower_weir_core::MemoryStore;
///
/// let store = MemoryStore::builder().capacity(50_000).build();
/// assert!(store.is_empty());
/// ```
#[derive(Clone)]
pub struct MemoryStore(Arc<Shared>);

struct Shared {
    shards: Box<[Mutex<Shard>]>,
    len: AtomicUsize,
    capacity: usize,
    secret: [u64; 2],
    /// `None` for the system's.
    clock: Option<Box<dyn Clock>>,
}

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
        // Room is made within a shard, so each must hold enough subjects to choose from.
        let shards = (self.capacity / 4_096).clamp(1, general::MAX_SHARDS).next_power_of_two();
        let random = RandomState::new();
        let shared = Arc::new(Shared {
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            len: AtomicUsize::new(0),
            capacity: self.capacity,
            secret: [random.hash_one(0), random.hash_one(1)],
            clock: self.clock,
        });
        janitor::look_after(&shared);
        MemoryStore(shared)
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

    /// For tower-weir alone: what [`Store::apply`] gives for a charge that fits windows which are
    /// open already. Changes nothing if it returns `None`.
    #[doc(hidden)]
    #[inline(always)]
    pub fn charge_open_windows<const LIMITS: usize>(
        &self,
        entry: &Entry<'_>,
    ) -> Option<(Timestamp, [Usage; LIMITS])> {
        let tick = if self.0.clock.is_none() { last_tick() } else { None };
        self.0.charge_open_windows::<LIMITS>(entry, tick)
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
        if let [entry] = operation.entries() {
            let key = self.0.key(entry);
            let now = self.0.now();
            let mut shard = self.0.shards[key.shard].lock();
            if let Some(slot) = shard.slots.get_mut(key) {
                let outcome = operation.apply_to(std::slice::from_mut(&mut slot.state), now);
                slot.rank(operation.action(), entry, &outcome.verdicts[0]);
                return Reply::ready(Ok(outcome));
            }
        }
        Reply::ready(self.0.apply_in_full(operation))
    }

    fn health(&self) -> Health {
        Health::Up
    }
}

impl Shared {
    #[inline(always)]
    fn charge_open_windows<const LIMITS: usize>(
        &self,
        entry: &Entry<'_>,
        tick: Option<Timestamp>,
    ) -> Option<(Timestamp, [Usage; LIMITS])> {
        let key = self.key(entry);
        let mut shard = self.shards[key.shard].lock();
        let slot = shard.slots.get_mut(key)?;
        let now = tick
            .and_then(|tick| slot.state.steady_time::<LIMITS>(tick.0))
            .unwrap_or_else(|| self.now().0);
        let usages = slot.state.charge_open_windows::<LIMITS>(entry, now)?;
        slot.rank_usages(Action::Charge, entry, None, &usages);
        Some((Timestamp(now), usages))
    }

    /// A keyed hash stands for the subject: its size is fixed, and no caller can aim at
    /// another's without the secret.
    #[inline(always)]
    fn key(&self, entry: &Entry<'_>) -> Key {
        let hasher =
            SipHasher13::new_with_keys(self.secret[0] ^ entry.scope().fingerprint, self.secret[1]);
        let (hash, rest) = hasher.hash(entry.subject()).as_u64();
        Key { shard: (rest >> 16) as usize & (self.shards.len() - 1), hash, check: rest as u16 }
    }

    #[inline]
    fn now(&self) -> Timestamp {
        self.clock.as_ref().map_or_else(|| SystemClock.now(), |clock| clock.now())
    }

    fn reserve(&self, places: usize) -> bool {
        let grow = |len| (places <= self.capacity - len).then(|| len + places);
        self.len.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow).is_ok()
    }

    fn sweep(&self) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            self.len.fetch_sub(shard.sweep(self.now()), Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests;
