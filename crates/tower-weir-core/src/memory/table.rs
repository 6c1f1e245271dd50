//! A hash table whose lookup waits for memory once.
//!
//! Slots lie in the order of their hashes, with gaps. A hash, scaled to the table's size, gives a
//! slot's home; the slot is there, or in the unbroken run that follows.
//!
//! A general-purpose table reads an index before it reads a slot, which adds a third to the time
//! of a decision. It also doubles, where this one grows from seven eighths full to four fifths.

use super::slot::{Key, Slot};

/// Places are added so many at a time for a run that passes the last home.
const SPILL: usize = 8;

#[derive(Default)]
pub(super) struct Table {
    places: Vec<Option<Slot>>,
    homes: usize,
    len: usize,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.places.capacity()
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, key: Key) -> Option<&mut Slot> {
        self.at(self.position(key)?)
    }

    /// Where a key's slot is, until any slot is added or removed.
    #[inline(always)]
    pub(super) fn position(&self, key: Key) -> Option<usize> {
        let home = self.home(key.hash);
        let run = self.places[home..].iter().map_while(Option::as_ref);
        Some(home + run.take_while(|slot| slot.hash <= key.hash).position(|slot| slot.is(key))?)
    }

    #[inline(always)]
    pub(super) fn at(&mut self, position: usize) -> Option<&mut Slot> {
        self.places.get_mut(position)?.as_mut()
    }

    /// Each slot and its position, once round from `start`.
    pub(super) fn round_from(&self, start: usize) -> impl Iterator<Item = (usize, &Slot)> {
        let (start, end) = (start.min(self.places.len()), self.places.len());
        (start..end).chain(0..start).filter_map(|at| Some((at, self.places[at].as_ref()?)))
    }

    /// Adds a slot whose key is not here yet.
    pub(super) fn insert(&mut self, slot: Slot) {
        self.len += 1;
        if self.len > self.homes / 8 * 7 {
            self.resize(homes_for(self.len));
        }
        let home = self.home(slot.hash);
        let (mut at, mut gap) = (home, home);
        for other in self.places[home..].iter().map_while(Option::as_ref) {
            at += usize::from(other.hash <= slot.hash);
            gap += 1;
        }
        self.put(gap, slot);
        self.places[at..=gap].rotate_right(1);
    }

    pub(super) fn remove(&mut self, mut at: usize) {
        self.len -= usize::from(self.places[at].take().is_some());
        while matches!(self.places.get(at + 1), Some(Some(next)) if self.home(next.hash) <= at) {
            self.places.swap(at, at + 1);
            at += 1;
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Slot) -> bool) {
        let mut free = 0;
        for at in 0..self.places.len() {
            self.len -= usize::from(self.places[at].take_if(|slot| !keep(slot)).is_some());
            let Some(slot) = &self.places[at] else { continue };
            let to = self.home(slot.hash).max(free);
            if to < at {
                self.places.swap(to, at);
            }
            free = to + 1;
        }
    }

    /// Gives room back if there is twice what `len` slots would need.
    pub(super) fn shrink_to(&mut self, len: usize) {
        let homes = homes_for(len.max(self.len));
        if homes < self.homes / 2 {
            self.resize(homes);
        }
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.homes as u128) >> u64::BITS) as usize
    }

    fn resize(&mut self, homes: usize) {
        let room = if homes == 0 { 0 } else { homes + SPILL };
        let old = std::mem::replace(&mut self.places, Vec::with_capacity(room));
        self.homes = homes;
        for slot in old.into_iter().flatten() {
            self.put(self.home(slot.hash).max(self.places.len()), slot);
        }
        self.places.resize_with(self.places.len().max(homes), || None);
    }

    #[inline]
    fn put(&mut self, at: usize, slot: Slot) {
        if let Some(place) = self.places.get_mut(at) {
            *place = Some(slot);
            return;
        }
        if at == self.places.capacity() {
            self.places.reserve_exact(SPILL);
        }
        self.places.resize_with(at, || None);
        self.places.push(Some(slot));
    }
}

fn homes_for(len: usize) -> usize {
    (len + len / 4).next_multiple_of(8)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn key((hash, check): (u64, u16)) -> Key {
        Key { shard: 0, hash, check }
    }

    #[test]
    fn it_holds_what_a_set_would_however_hashes_crowd() {
        // All over, all at the first home, all at the last, and few that differ.
        for (keep, set) in [(u64::MAX, 0), (0xff, 0), (0xff, !0xff), (7 << 61, 0)] {
            let mut random = fastrand::Rng::with_seed(keep ^ set);
            let (mut table, mut model) = (Table::default(), BTreeSet::new());
            for _ in 0..1_500 {
                let drawn = (random.u64(..) & keep | set, random.u16(..4));
                assert_eq!(table.get_mut(key(drawn)).is_some(), model.contains(&drawn));
                match random.u8(..100) {
                    0..70 if model.insert(drawn) => table.insert(Slot::new(key(drawn))),
                    70..96 => {
                        let next = table.round_from(random.usize(..200)).next();
                        let Some((at, slot)) = next else { continue };
                        model.retain(|kept| !slot.is(key(*kept)));
                        table.remove(at);
                    }
                    96 => {
                        table.retain(|slot| slot.hash % 3 == drawn.0 % 3);
                        model.retain(|kept| kept.0 % 3 == drawn.0 % 3);
                    }
                    _ => table.shrink_to(0),
                }
                assert_eq!((table.len(), table.round_from(7).count()), (model.len(), model.len()));
                assert!(model.iter().all(|kept| table.get_mut(key(*kept)).is_some()));
            }
        }
    }

    #[test]
    fn a_large_table_is_over_three_quarters_full_as_it_grows() {
        let (mut table, mut random) = (Table::default(), fastrand::Rng::with_seed(1));
        for len in 1..20_000 {
            table.insert(Slot::new(key((random.u64(..), 0))));
            assert!(len < 1_000 || table.capacity() * 3 < len * 4, "{len}");
        }
    }
}
