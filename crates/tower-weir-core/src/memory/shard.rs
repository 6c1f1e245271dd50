//! One lock's share of the memory store, and which subjects it gives up.

use hashbrown::HashTable;

use super::slot::{Key, Slot};
use crate::Timestamp;

/// Eviction takes the least used of so many candidates.
const CANDIDATES: usize = 16;
/// It gives up after looking at so many subjects, which bounds the time that a request can take.
const LONGEST_SEARCH: usize = 1_024;

/// The slots lie in a list of their own, since a hash table is up to half empty and they are large.
#[derive(Default)]
#[repr(align(128))] // Neighbouring locks must not share a cache line.
pub(super) struct Shard {
    slots: Vec<Slot>,
    /// The position of each slot, by its hash.
    index: HashTable<u32>,
    /// Where the search for a subject to evict goes on from.
    hand: usize,
}

impl Shard {
    /// Where a subject's slot is, until the next sweep.
    #[inline]
    pub(super) fn position(&self, key: Key) -> Option<usize> {
        self.index.find(key.hash, |at| self.slots[*at as usize].is(key)).map(|at| *at as usize)
    }

    #[inline]
    pub(super) fn slot(&mut self, position: usize) -> Option<&mut Slot> {
        self.slots.get_mut(position)
    }

    /// Adds an empty slot for a subject that has none, and returns its position.
    pub(super) fn add(&mut self, key: Key) -> usize {
        let position = self.slots.len();
        if position == self.slots.capacity() {
            self.slots.reserve_exact(room_for(position) - position);
        }
        self.slots.push(Slot::new(key));
        self.enter(position);
        position
    }

    /// Like [`add`](Self::add), in the place of a subject that is neither held nor spared.
    pub(super) fn replace_least_used(
        &mut self,
        key: Key,
        now: Timestamp,
        is_spared: impl Fn(&Slot) -> bool,
    ) -> Option<usize> {
        let start = self.hand.min(self.slots.len());
        let (_, position) = ((start..self.slots.len()).chain(0..start).take(LONGEST_SEARCH))
            .inspect(|position| self.hand = position + 1)
            .filter(|position| !is_spared(&self.slots[*position]))
            .filter_map(|position| Some((self.slots[position].worth(now)?, position)))
            .take(CANDIDATES)
            .min()?;
        self.strike_out(position);
        self.slots[position] = Slot::new(key);
        self.enter(position);
        Some(position)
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
        let needed = if before == 0 { 0 } else { room_for(before) };
        if needed < self.slots.capacity() / 2 {
            self.slots.shrink_to(needed);
            self.index.shrink_to(needed, |at| self.slots[*at as usize].hash);
        }
        before - self.slots.len()
    }

    /// The last slot moves into the gap.
    fn remove(&mut self, position: usize) {
        self.strike_out(position);
        self.slots.swap_remove(position);
        let last = self.slots.len();
        if let Some(moved) = self.slots.get(position)
            && let Some(at) = self.index.find_mut(moved.hash, |at| *at as usize == last)
        {
            *at = position as u32;
        }
    }

    fn enter(&mut self, position: usize) {
        let hash = |at: &u32| self.slots[*at as usize].hash;
        self.index.insert_unique(self.slots[position].hash, position as u32, hash);
    }

    fn strike_out(&mut self, position: usize) {
        let hash = self.slots[position].hash;
        if let Ok(entry) = self.index.find_entry(hash, |at| *at as usize == position) {
            entry.remove();
        }
    }
}

/// The list grows by a quarter. Doubling would take a subject past 100 bytes.
fn room_for(len: usize) -> usize {
    len + (len / 4).max(8)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{Action, Entry, Operation, Scope};

    fn key((hash, check): (u64, u16)) -> Key {
        Key { shard: 0, hash, check }
    }

    fn add(shard: &mut Shard, random: &mut fastrand::Rng) {
        shard.add(key((random.u64(..), 0)));
    }

    #[test]
    fn room_is_given_back_by_the_sweep_after_the_one_that_empties_it() {
        let (mut shard, mut random) = (Shard::default(), fastrand::Rng::with_seed(1));
        (0..1_000).for_each(|_| add(&mut shard, &mut random));
        assert_eq!(shard.sweep(Timestamp::default()), 1_000);
        assert!(shard.slots.capacity() >= 1_000);
        shard.sweep(Timestamp::default());
        assert_eq!((shard.slots.capacity(), shard.index.capacity()), (0, 0));
    }

    #[test]
    fn endless_eviction_takes_no_more_room() {
        let (mut shard, mut random) = (Shard::default(), fastrand::Rng::with_seed(1));
        (0..4_000).for_each(|_| add(&mut shard, &mut random));
        for _ in 0..40_000 {
            let new = key((random.u64(..), 0));
            assert!(shard.replace_least_used(new, Timestamp::default(), |_| false).is_some());
        }
        assert!(shard.slots.capacity() < 5_200 && shard.index.capacity() < 16_000);
    }

    #[test]
    fn a_large_list_is_over_three_quarters_full_as_it_grows() {
        let (mut shard, mut random) = (Shard::default(), fastrand::Rng::with_seed(1));
        for len in 1..20_000 {
            add(&mut shard, &mut random);
            assert!(len < 1_000 || shard.slots.capacity() * 3 < len * 4, "{len}");
        }
    }

    #[test]
    fn it_holds_what_a_set_would_however_hashes_crowd() {
        let (scope, limits) = (Scope::new("", ""), ["1/hour".parse().unwrap(); 1]);
        let entries = [Entry::new(&scope, "", &limits)];
        let (charge, now) = (Operation::new(Action::Charge, &entries), Timestamp::default());
        // All over, all low, all high, and few that differ.
        for (keep, set) in [(u64::MAX, 0), (0xff, 0), (0xff, !0xff), (7 << 61, 0)] {
            let mut random = fastrand::Rng::with_seed(keep ^ set);
            let (mut shard, mut model) = (Shard::default(), BTreeSet::new());
            let outlives_sweeps = |(hash, _): &(u64, u16)| hash.is_multiple_of(3);
            for _ in 0..1_500 {
                let drawn = (random.u64(..) & keep | set, random.u16(..4));
                assert_eq!(shard.position(key(drawn)).is_some(), model.contains(&drawn));
                let added = match random.u8(..100) {
                    _ if model.contains(&drawn) => None,
                    0..70 => Some(shard.add(key(drawn))),
                    70..96 => shard.replace_least_used(key(drawn), now, |_| false).inspect(|_| {
                        let before = model.len();
                        model.retain(|kept| shard.position(key(*kept)).is_some());
                        assert_eq!(model.len(), before - 1);
                    }),
                    _ => {
                        shard.sweep(now);
                        model.retain(outlives_sweeps);
                        None
                    }
                };
                if let Some(position) = added.filter(|_| model.insert(drawn))
                    && outlives_sweeps(&drawn)
                {
                    charge.apply_to(std::slice::from_mut(&mut shard.slots[position].state), now);
                }
                assert_eq!((shard.slots.len(), shard.index.len()), (model.len(), model.len()));
                assert!(model.iter().all(|kept| shard.position(key(*kept)).is_some()));
            }
        }
    }
}
