//! All subjects of a memory store, spread over shards that each have a lock.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};
use siphasher::sip128::SipHasher13;

use super::shard::Shard;
use super::slot::Key;
use crate::{Clock, ControlList, Entry, SystemClock, Timestamp};

/// A set of shards is the bits of one word.
pub(super) const MAX_SHARDS: usize = u64::BITS as usize;

pub(super) struct Table {
    shards: Box<[Mutex<Shard>]>,
    pub(super) len: AtomicUsize,
    capacity: usize,
    secret: [u64; 2],
    /// `None` for the system's.
    clock: Option<Box<dyn Clock>>,
    /// Overrides and blocks, by namespace. Held while a list changes.
    pub(super) controls: Mutex<HashMap<String, Arc<ControlList>>>,
}

impl Table {
    pub(super) fn new(capacity: usize, clock: Option<Box<dyn Clock>>) -> Self {
        // Room is made within a shard, so each must hold enough subjects to choose from.
        let shards = (capacity / 4_096).clamp(1, MAX_SHARDS).next_power_of_two();
        let random = RandomState::new();
        Self {
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            len: AtomicUsize::new(0),
            capacity,
            secret: [random.hash_one(0), random.hash_one(1)],
            clock,
            controls: Mutex::default(),
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// A keyed hash stands for the subject: its size is fixed, and no caller can aim at
    /// another's without the secret.
    #[inline]
    pub(super) fn key(&self, entry: &Entry<'_>) -> Key {
        let hasher =
            SipHasher13::new_with_keys(self.secret[0] ^ entry.scope().fingerprint, self.secret[1]);
        let (hash, rest) = hasher.hash(entry.subject()).as_u64();
        Key { shard: (rest >> 16) as usize & (self.shards.len() - 1), hash, check: rest as u16 }
    }

    #[inline]
    pub(super) fn lock(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].lock()
    }

    #[inline]
    pub(super) fn now(&self) -> Timestamp {
        self.clock.as_ref().map_or_else(|| SystemClock.now(), |clock| clock.now())
    }

    /// Counts one more subject, unless the table is at its capacity.
    pub(super) fn reserve(&self) -> bool {
        let grow = |len| (len < self.capacity).then_some(len + 1);
        self.len.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow).is_ok()
    }

    pub(super) fn sweep(&self) {
        self.controls.lock().values().for_each(|list| list.sweep(self.now()));
        for shard in &self.shards {
            let mut shard = shard.lock();
            self.len.fetch_sub(shard.sweep(self.now()), Ordering::Relaxed);
        }
    }
}
