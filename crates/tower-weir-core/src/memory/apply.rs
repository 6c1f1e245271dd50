//! An operation on the memory store: lock the subjects' shards, judge, find room, then write.

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::shard::Shard;
use super::slot::{Key, Slot};
use super::table::Table;
use crate::{Action, Operation, Outcome, State, StoreError, StoreErrorKind, Timestamp, Verdict};

/// One for each entry of an operation.
type Few<T> = SmallVec<[T; 4]>;

/// Where an entry's subject is kept.
struct Location {
    key: Key,
    /// Within its shard; `None` for a subject that is not there yet.
    position: Option<usize>,
}

/// The shards that an operation touches.
struct Locked<'a> {
    /// A bit for each shard.
    set: u64,
    guards: Few<MutexGuard<'a, Shard>>,
}

impl<'a> Locked<'a> {
    /// Locks are taken in one order, so two operations cannot wait on each other.
    #[inline]
    fn new(table: &'a Table, set: u64) -> Self {
        let (mut guards, mut left) = (Few::new(), set);
        while left != 0 {
            guards.push(table.lock(left.trailing_zeros() as usize));
            left &= left - 1;
        }
        Self { set, guards }
    }

    #[inline]
    fn shard(&mut self, key: Key) -> &mut Shard {
        let earlier = self.set & ((1 << key.shard) - 1);
        &mut self.guards[earlier.count_ones() as usize]
    }

    #[inline]
    fn slot(&mut self, location: &Location) -> Option<&mut Slot> {
        self.shard(location.key).slot(location.position?)
    }
}

/// Gives what [`Operation::apply_to`] would, with each state changed where it lies.
#[inline]
pub(super) fn apply(table: &Table, operation: &Operation<'_>) -> Result<Outcome, StoreError> {
    let (action, entries, now) = (operation.action(), operation.entries(), table.now());
    let (mut locations, mut set) = (Few::new(), 0);
    for entry in entries {
        let key = table.key(entry);
        locations.push(Location { key, position: None });
        set |= 1 << key.shard;
    }
    let (locations, mut shards) = (&mut locations[..], Locked::new(table, set));

    let mut outcome = Outcome::with_capacity(now, entries.len());
    for (entry, location) in entries.iter().zip(&mut *locations) {
        location.position = shards.shard(location.key).position(location.key);
        outcome.verdicts.push(match shards.slot(location) {
            Some(slot) => slot.state.judge(entry, now.0),
            None => State::default().judge(entry, now.0),
        });
    }
    let is_admitted = outcome.is_admitted();
    if locations.iter().any(|location| location.position.is_none()) {
        add_subjects(table, &mut shards, locations, operation, &mut outcome)?;
    }
    for ((entry, location), verdict) in entries.iter().zip(&*locations).zip(&mut outcome.verdicts) {
        match shards.slot(location) {
            Some(slot) => {
                slot.state.commit(action, is_admitted, entry, verdict);
                slot.rank(action, entry, verdict);
            }
            None if verdict.known => State::default().commit(action, is_admitted, entry, verdict),
            None => {}
        }
    }
    Ok(outcome)
}

/// Gives a slot to each new subject that the operation will write to. This comes before any write,
/// so that a full store leaves every counter as it was.
fn add_subjects(
    table: &Table,
    shards: &mut Locked<'_>,
    locations: &mut [Location],
    operation: &Operation<'_>,
    outcome: &mut Outcome,
) -> Result<(), StoreError> {
    let (action, is_admitted, now) = (operation.action(), outcome.is_admitted(), outcome.now());
    // Shadows come last, so that none takes the last slot from an entry that counts.
    for is_shadow in [false, true] {
        for (index, entry) in operation.entries().iter().enumerate() {
            let verdict = &mut outcome.verdicts[index];
            if entry.is_shadow() != is_shadow
                || locations[index].position.is_some()
                || !State::will_open(action, is_admitted, entry, verdict)
            {
                continue;
            }
            let key = locations[index].key;
            locations[index].position = find_room(table, shards.shard(key), key, locations, now);
            match locations[index].position {
                Some(_) => {}
                None if action == Action::Charge && is_shadow => *verdict = Verdict::unknown(true),
                None => return Err(full(table)),
            }
        }
    }
    Ok(())
}

fn find_room(
    table: &Table,
    shard: &mut Shard,
    key: Key,
    in_use: &[Location],
    now: Timestamp,
) -> Option<usize> {
    if table.reserve() {
        return Some(shard.add(key));
    }
    shard.replace_least_used(key, now, |slot| in_use.iter().any(|location| slot.is(location.key)))
}

#[cold]
fn full(table: &Table) -> StoreError {
    let cause = format!(
        "the memory store is full of exhausted subjects; raise its capacity of {}",
        table.capacity()
    );
    StoreError::new(StoreErrorKind::Full, cause)
}
