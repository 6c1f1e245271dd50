//! One lock's share of the memory store, and which subjects it gives up.

use super::slot::Key;
use super::table::Table;
use crate::Timestamp;

/// Eviction takes the least used of so many candidates.
const CANDIDATES: usize = 16;
/// It gives up after looking at so many subjects, which bounds the time that a request can take.
const LONGEST_SEARCH: usize = 1_024;

#[derive(Default)]
#[repr(align(128))] // Neighbouring locks must not share a cache line.
pub(super) struct Shard {
    pub(super) slots: Table,
    /// Where the search for a subject to evict goes on from.
    hand: usize,
}

impl Shard {
    /// Removes one subject that is neither held nor in `spare`. Returns whether it found one.
    pub(super) fn evict(&mut self, now: Timestamp, spare: &[Key]) -> bool {
        let least_used = (self.slots.round_from(self.hand).take(LONGEST_SEARCH))
            .inspect(|(position, _)| self.hand = position + 1)
            .filter(|(_, slot)| !spare.iter().any(|key| slot.is(*key)))
            .filter_map(|(position, slot)| Some((slot.worth(now)?, position)))
            .take(CANDIDATES)
            .min();
        least_used.map(|(_, position)| self.slots.remove(position)).is_some()
    }

    /// Removes the subjects whose counters have run out. Returns how many there were.
    pub(super) fn sweep(&mut self, now: Timestamp) -> usize {
        let before = self.slots.len();
        self.slots.retain(|slot| !slot.has_expired(now));
        // Room that was in use until now is kept for one more sweep. Steady traffic fills it again.
        self.slots.shrink_to(before);
        before - self.slots.len()
    }
}

#[cfg(test)]
mod tests {
    use super::super::slot::Slot;
    use super::*;

    fn add(shard: &mut Shard, random: &mut fastrand::Rng) {
        shard.slots.insert(Slot::new(Key { shard: 0, hash: random.u64(..), check: 0 }));
    }

    #[test]
    fn room_is_given_back_by_the_sweep_after_the_one_that_empties_it() {
        let (mut shard, mut random) = (Shard::default(), fastrand::Rng::with_seed(1));
        (0..1_000).for_each(|_| add(&mut shard, &mut random));
        assert_eq!(shard.sweep(Timestamp::default()), 1_000);
        assert!(shard.slots.capacity() >= 1_000);
        shard.sweep(Timestamp::default());
        assert_eq!(shard.slots.capacity(), 0);
    }

    #[test]
    fn endless_eviction_crowds_no_part_of_the_table() {
        let (mut shard, mut random) = (Shard::default(), fastrand::Rng::with_seed(1));
        (0..4_000).for_each(|_| add(&mut shard, &mut random));
        for _ in 0..40_000 {
            assert!(shard.evict(Timestamp::default(), &[]));
            add(&mut shard, &mut random);
        }
        let positions: Vec<_> = shard.slots.round_from(0).map(|(position, _)| position).collect();
        let longest_run = positions.chunk_by(|a, b| a + 1 == *b).map(<[_]>::len).max();
        assert!(longest_run < Some(400) && shard.slots.capacity() < 5_200, "{longest_run:?}");
    }
}
