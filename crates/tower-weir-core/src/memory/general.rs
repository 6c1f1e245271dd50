//! The general way, for new subjects and several entries: lock all their shards, decide, then
//! find room.

use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::Shared;
use super::shard::Shard;
use super::slot::{Key, Slot};
use crate::{Action, Operation, Outcome, State, StoreError, StoreErrorKind, Verdict};

/// A set of shards is the bits of one word.
pub(super) const MAX_SHARDS: usize = u64::BITS as usize;

/// One for each entry. These are filled with `push`, since `collect` takes several times as long.
type Few<T> = SmallVec<[T; 4]>;

/// The shards of some keys.
struct Locked<'a> {
    set: u64,
    guards: Few<MutexGuard<'a, Shard>>,
}

impl<'a> Locked<'a> {
    /// Locks are taken in one order, so two operations cannot wait on each other.
    #[inline(always)]
    fn new(store: &'a Shared, keys: &[Key]) -> Self {
        let set = keys.iter().fold(0, |set, key| set | 1 << key.shard);
        let (mut guards, mut left) = (Few::new(), set);
        while left != 0_u64 {
            guards.push(store.shards[left.trailing_zeros() as usize].lock());
            left &= left - 1;
        }
        Self { set, guards }
    }

    #[inline(always)]
    fn of(&mut self, key: Key) -> &mut Shard {
        let earlier = self.set & ((1 << key.shard) - 1);
        &mut self.guards[earlier.count_ones() as usize]
    }

    #[inline(always)]
    fn positions(&mut self, keys: &[Key]) -> Few<Option<usize>> {
        let mut positions = Few::new();
        keys.iter().for_each(|key| positions.push(self.of(*key).slots.position(*key)));
        positions
    }

    #[inline(always)]
    fn slot(&mut self, key: Key, position: Option<usize>) -> Option<&mut Slot> {
        self.of(key).slots.at(position?)
    }
}

impl Shared {
    #[inline(never)]
    pub(super) fn apply_in_full(&self, operation: &Operation<'_>) -> Result<Outcome, StoreError> {
        let (action, entries) = (operation.action(), operation.entries());
        let (mut keys, mut states) = (Few::new(), Few::<State>::new());
        entries.iter().for_each(|entry| keys.push(self.key(entry)));
        let (keys, mut shards) = (&keys[..], Locked::new(self, &keys));

        let (now, mut positions) = (self.now(), shards.positions(keys));
        // A store that is nearly full may refuse a new subject, and then the others must stay as
        // they were. So their states are copied, unless places for all can be held beforehand.
        let new = positions.iter().filter(|position| position.is_none()).count();
        let is_sure = new == 0 || self.reserve(new);
        let mut unused = if is_sure { new } else { 0 };
        for (key, position) in keys.iter().zip(&positions) {
            states.push(match shards.slot(*key, *position).map(|slot| &mut slot.state) {
                Some(state) if is_sure => std::mem::take(state),
                state => state.cloned().unwrap_or_default(),
            });
        }
        let states = &mut states[..];
        let mut outcome = operation.apply_to(states, now);

        // Shadows come last, so that none takes the last place from an entry that counts.
        for is_shadow in [false, true] {
            for (index, key) in keys.iter().enumerate() {
                let needs_room = positions[index].is_none() && !states[index].is_empty();
                if !needs_room || entries[index].is_shadow() != is_shadow {
                    continue;
                }
                unused -= usize::from(is_sure);
                let shard = shards.of(*key);
                if is_sure || self.reserve(1) || shard.evict(now, keys) {
                    shard.slots.insert(Slot::new(*key));
                } else if action == Action::Charge && is_shadow {
                    outcome.verdicts[index] = Verdict::unknown(true);
                } else {
                    return Err(self.full());
                }
            }
        }
        if unused > 0 {
            self.len.fetch_sub(unused, Ordering::Relaxed);
        }
        if new > 0 {
            // Adding a subject moves others.
            positions = shards.positions(keys);
        }
        for (index, (key, verdict)) in keys.iter().zip(outcome.verdicts()).enumerate() {
            if let Some(slot) = shards.slot(*key, positions[index]) {
                std::mem::swap(&mut slot.state, &mut states[index]);
                slot.rank(action, &entries[index], verdict);
            }
        }
        Ok(outcome)
    }

    #[cold]
    fn full(&self) -> StoreError {
        let cause = format!(
            "the memory store is full of exhausted subjects; raise its capacity of {}",
            self.capacity
        );
        StoreError::new(StoreErrorKind::Full, cause)
    }
}
