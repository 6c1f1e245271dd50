//! An operation on the memory store: lock the subjects' shards, judge, find room, then write.

use std::num::NonZeroU64;

use parking_lot::MutexGuard;

use super::shard::Shard;
use super::slot::{Key, Slot};
use super::table::{MAX_SHARDS, Table};
use crate::{Action, Operation, Outcome, State, StoreError, StoreErrorKind, Timestamp, Verdict};

/// Operations with up to so many entries need no allocation for their locks.
const FEW: usize = 4;

/// Where an entry's subject is kept.
#[derive(Clone, Copy, Default)]
struct Location {
    key: Key,
    /// Which of the locked shards is its own.
    guard: usize,
    /// Within its shard; `None` for a subject that is not there yet.
    position: Option<usize>,
}

/// The shards that an operation touches.
struct Locked<'g, 't> {
    /// In the order of the shards.
    guards: &'g mut [Option<MutexGuard<'t, Shard>>],
}

impl<'g, 't> Locked<'g, 't> {
    /// Locks are taken in one order, so two operations cannot wait on each other.
    #[inline]
    fn new(
        table: &'t Table,
        locations: &mut [Location],
        guards: &'g mut [Option<MutexGuard<'t, Shard>>],
    ) -> Self {
        let mut left =
            locations.iter().fold(0_u64, |shards, location| shards | 1 << location.key.shard);
        for (index, guard) in guards.iter_mut().enumerate() {
            let Some(shard) = NonZeroU64::new(left).map(|left| left.trailing_zeros() as usize)
            else {
                break;
            };
            *guard = Some(table.lock(shard));
            locations.iter_mut().filter(|it| it.key.shard == shard).for_each(|it| it.guard = index);
            left &= left - 1;
        }
        Self { guards }
    }

    #[inline]
    fn shard(&mut self, location: &Location) -> Option<&mut Shard> {
        self.guards.get_mut(location.guard)?.as_deref_mut()
    }

    #[inline]
    fn slot(&mut self, location: &Location) -> Option<&mut Slot> {
        self.shard(location)?.slot(location.position?)
    }
}

/// Gives what [`Operation::apply_to`] would, with each state changed where it lies.
#[inline]
pub(super) fn apply(table: &Table, operation: &Operation<'_>) -> Result<Outcome, StoreError> {
    match operation.entries().len() {
        // The same code as for any other count. Told the count, the compiler drops its loops.
        1 => apply_in(table, operation, &mut [Location::default()], &mut [None]),
        count => apply_to_several(table, operation, count),
    }
}

fn apply_to_several(
    table: &Table,
    operation: &Operation<'_>,
    count: usize,
) -> Result<Outcome, StoreError> {
    let (mut few, mut many) = (([Location::default(); FEW], [const { None }; FEW]), None);
    let (locations, guards): (&mut [_], &mut [_]) = match count {
        ..=FEW => (&mut few.0[..count], &mut few.1),
        _ => {
            let guards = Vec::from_iter((0..MAX_SHARDS).map(|_| None));
            let many = many.insert((vec![Location::default(); count], guards));
            (&mut many.0, &mut many.1)
        }
    };
    apply_in(table, operation, locations, guards)
}

#[inline]
fn apply_in<'t>(
    table: &'t Table,
    operation: &Operation<'_>,
    locations: &mut [Location],
    guards: &mut [Option<MutexGuard<'t, Shard>>],
) -> Result<Outcome, StoreError> {
    let (action, now) = (operation.action(), table.now());
    let entries = &operation.entries()[..locations.len()];
    for (entry, location) in entries.iter().zip(&mut *locations) {
        location.key = table.key(entry);
    }
    let mut shards = Locked::new(table, locations, guards);

    let (mut outcome, mut nobody) = (Outcome::with_capacity(now, entries.len()), State::default());
    for (entry, location) in entries.iter().zip(&mut *locations) {
        location.position = shards.shard(location).and_then(|shard| shard.position(location.key));
        let state = shards.slot(location).map_or(&mut nobody, |slot| &mut slot.state);
        outcome.verdicts.push(state.judge(entry, now.0));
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
            None if verdict.known => nobody.commit(action, is_admitted, entry, verdict),
            None => {}
        }
    }
    Ok(outcome)
}

/// Gives a slot to each new subject that the operation will write to. This comes before any write,
/// so that a full store leaves every counter as it was.
fn add_subjects(
    table: &Table,
    shards: &mut Locked<'_, '_>,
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
            locations[index].position = shards
                .shard(&locations[index])
                .and_then(|shard| find_room(table, shard, key, locations, now));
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
