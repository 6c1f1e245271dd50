//! One lock's share of the memory store.
//!
//! States lie side by side in a vector, and the hash table holds only their positions. A hash
//! table is up to half empty, and this way the empty half is four bytes a place.

use hashbrown::HashTable;

use crate::clock::SECOND;
use crate::{Action, Entry, State, Timestamp, Usage, Verdict};

/// Bits of a keyed hash. With those that choose the shard there are up to 86.
#[derive(Clone, Copy)]
pub(super) struct Key {
    pub(super) shard: usize,
    pub(super) hash: u64,
    pub(super) check: u16,
}

/// Eviction takes the least used of so many candidates.
const CANDIDATES: usize = 16;
/// It gives up after looking at so many subjects, which bounds the time that a request can take.
const LONGEST_SEARCH: usize = 1_024;

#[derive(Default)]
#[repr(align(128))] // Neighbouring locks must not share a cache line.
pub(super) struct Shard {
    index: HashTable<u32>,
    slots: Vec<Slot>,
    /// Where the search for a subject to evict goes on from.
    hand: usize,
}

#[repr(align(64))]
struct Slot {
    hash: u64,
    check: u16,
    state: State,
    /// Until this second since the epoch the subject is being denied, and must be kept.
    held_until: u32,
    /// The share of its fullest limit in use when last seen, out of 65,535.
    fill: u16,
}

impl Shard {
    #[inline(always)]
    pub(super) fn find(&self, key: Key) -> Option<usize> {
        self.index
            .find(key.hash, |slot| self.slots[*slot as usize].is(key))
            .map(|slot| *slot as usize)
    }

    #[inline]
    pub(super) fn state(&mut self, slot: usize) -> &mut State {
        &mut self.slots[slot].state
    }

    /// Notes what a verdict says of how much a subject's state is worth keeping.
    #[inline(always)]
    pub(super) fn rank(
        &mut self,
        slot: usize,
        action: Action,
        entry: &Entry<'_>,
        verdict: &Verdict,
    ) {
        self.rank_usages(slot, action, entry, verdict.banned_until, &verdict.usages);
    }

    #[inline(always)]
    pub(super) fn rank_usages(
        &mut self,
        slot: usize,
        action: Action,
        entry: &Entry<'_>,
        banned_until: Option<u64>,
        usages: &[Usage],
    ) {
        if action == Action::Peek {
            return;
        }
        let (mut held_until, mut fill) = (banned_until.unwrap_or(0), 0.0_f32);
        for (limit, usage) in entry.limits().iter().zip(usages) {
            if usage.used > 0 && (!usage.fits || usage.used + entry.cost() > limit.capacity()) {
                held_until = held_until.max(usage.resets_at);
            }
            fill = fill.max(usage.used as i64 as f32 / limit.capacity().max(1) as i64 as f32);
        }
        let slot = &mut self.slots[slot];
        let held_until = u32::try_from(held_until.div_ceil(SECOND)).unwrap_or(u32::MAX);
        // A cheaper request, or one of another tier, must not end the hold that a denial began.
        let freed = matches!(action, Action::Refund | Action::Clear | Action::Reset);
        slot.held_until = if freed { held_until } else { held_until.max(slot.held_until) };
        slot.fill = (fill * f32::from(u16::MAX)) as u16;
    }

    /// Adds an empty state, and returns its slot.
    pub(super) fn insert(&mut self, key: Key) -> usize {
        let len = self.slots.len();
        if len == self.slots.capacity() {
            self.slots.reserve_exact(len / 16 + 4);
        }
        self.slots.push(Slot {
            hash: key.hash,
            check: key.check,
            state: State::default(),
            held_until: 0,
            fill: 0,
        });
        self.index.insert_unique(key.hash, len as u32, |slot| self.slots[*slot as usize].hash);
        len
    }

    /// Removes one subject that is neither held nor in `spare`. Returns whether it found one.
    pub(super) fn evict(&mut self, now: Timestamp, spare: &[Key]) -> bool {
        let len = self.slots.len();
        let mut looked_at = 0;
        let least_used = (self.hand..self.hand + len.min(LONGEST_SEARCH))
            .inspect(|_| looked_at += 1)
            .map(|position| (position % len, &self.slots[position % len]))
            .filter(|(_, slot)| !spare.iter().any(|key| slot.is(*key)))
            .filter_map(|(position, slot)| Some((slot.worth(now)?, position)))
            .take(CANDIDATES)
            .min();
        self.hand = (self.hand + looked_at) % len.max(1);
        least_used.map(|(_, position)| self.remove(position)).is_some()
    }

    /// Removes the subjects whose counters have run out. Returns how many there were.
    pub(super) fn sweep(&mut self, now: Timestamp) -> usize {
        let before = self.slots.len();
        for position in (0..before).rev() {
            if self.slots[position].has_expired(now) {
                self.remove(position);
            }
        }
        // Room that was in use until now is kept for one more sweep. Steady traffic fills it again.
        if before < self.slots.capacity() / 2 {
            self.slots.shrink_to(before);
            self.index.shrink_to(before, |slot| self.slots[*slot as usize].hash);
        }
        before - self.slots.len()
    }

    fn remove(&mut self, position: usize) {
        let removed = self.slots.swap_remove(position);
        if let Ok(entry) = self.index.find_entry(removed.hash, |slot| *slot as usize == position) {
            entry.remove();
        }
        let last = self.slots.len();
        if let Some(moved) = self.slots.get(position)
            && let Some(slot) = self.index.find_mut(moved.hash, |slot| *slot as usize == last)
        {
            *slot = position as u32;
        }
    }
}

impl Slot {
    #[inline]
    fn is(&self, key: Key) -> bool {
        self.hash == key.hash && self.check == key.check
    }

    fn has_expired(&self, now: Timestamp) -> bool {
        self.state.expires_at().is_none_or(|at| at <= now)
    }

    /// What is lost by evicting this subject, or `None` if it may not be evicted.
    fn worth(&self, now: Timestamp) -> Option<u32> {
        if self.has_expired(now) {
            return Some(0);
        }
        (u64::from(self.held_until) * SECOND <= now.0).then_some(u32::from(self.fill) + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subject_takes_one_cache_line() {
        assert_eq!(size_of::<Slot>(), 64);
    }

    #[test]
    fn room_is_given_back_by_the_sweep_after_the_one_that_empties_it() {
        let mut shard = Shard::default();
        (0..1_000).for_each(|hash| _ = shard.insert(Key { shard: 0, hash, check: 0 }));
        assert_eq!(shard.sweep(Timestamp::default()), 1_000);
        assert!(shard.slots.capacity() >= 1_000);
        shard.sweep(Timestamp::default());
        assert_eq!((shard.slots.capacity(), shard.index.capacity()), (0, 0));
    }
}
