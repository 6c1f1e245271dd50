//! What a store keeps for one rule and subject, and how an operation changes it.
//!
//! Nothing here reads a clock or does I/O. Times are microseconds since the epoch.
//!
//! Each counter describes itself: it can say how much is in use, and when that falls, whatever
//! algorithm the policy now names. So a denial writes nothing, and usage outlives the policy.

mod apply;
mod bucket;
mod codec;
mod counter;
mod counters;
mod in_flight;
mod long_windows;
mod places;
mod sliding;

pub use codec::DecodeError;
use counter::Counter;
use counters::Counters;

use crate::clock::SECOND;
use crate::limit::Calendar;
use crate::{Limit, Period, Timestamp};

/// Usage stops growing here, the most that its stored field holds.
const MAX_USED: u64 = (1 << 48) - 1;

/// How far the clock may be behind the last write before the state is moved to meet it.
/// Until then time stands still for the state, which keeps calendar windows on the calendar.
const MAX_CLOCK_LAG: u64 = 3_600 * SECOND;

/// Counters are named by their period. These names are no period.
const STRIKES: u32 = 0x4000_0001;
const BAN: u32 = 0x4000_0002;
const PLACES: u32 = 0x4000_0003;

/// The counters, ban and places in flight of one subject under one rule.
///
/// A store that can lock its rows needs no algorithms of its own: it [decodes](Self::decode) each
/// entry's state, calls [`Operation::apply_to`](crate::Operation::apply_to), and
/// [encodes](Self::encode) what changed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// The time of the last write. This state never sees an earlier one.
    stamp: u64,
    counters: Counters,
}

impl State {
    /// When nothing here will matter any more, or `None` if there is nothing to keep.
    /// Places in flight are left out: they matter until they are released.
    #[inline]
    pub fn expires_at(&self) -> Option<Timestamp> {
        let timed = self.counters.iter().filter(|counter| counter.id != PLACES);
        timed.map(Counter::expires_at).max().map(Timestamp)
    }

    /// When the subject's latest ban began and ends, if one is kept. It may be over.
    #[doc(hidden)]
    pub fn ban(&self) -> Option<std::ops::Range<Timestamp>> {
        self.get(BAN).map(|ban| Timestamp(ban.opened)..Timestamp(ban.expires_at()))
    }

    /// Whether every counter has run out, and no place is held.
    #[inline]
    pub(crate) fn has_run_out(&self, now: Timestamp) -> bool {
        self.counters.iter().all(|counter| counter.expires_at() <= now.0)
    }

    pub(crate) fn holds_a_place(&self) -> bool {
        self.get(PLACES).is_some()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.counters.is_empty()
    }

    #[inline]
    fn get(&self, id: u32) -> Option<&Counter> {
        self.counters.iter().find(|counter| counter.id == id)
    }

    #[inline]
    fn get_mut(&mut self, id: u32) -> Option<&mut Counter> {
        self.counters.iter_mut().find(|counter| counter.id == id)
    }

    fn remove(&mut self, id: u32) {
        self.counters.retain(|counter| counter.id != id);
    }

    /// Puts a counter in the place of any other of its name.
    fn put(&mut self, counter: Counter, now: u64) {
        match self.make_way_for(counter.id, now) {
            Some(old) => *old = counter,
            None => self.counters.push(counter),
        }
    }

    /// Starts the counter of `limit` afresh, with its first units.
    fn open(&mut self, limit: &Limit, calendar: Calendar<'_>, now: u64, used: u64) {
        match self.make_way_for(limit.period().id(), now) {
            Some(old) => old.reopen(limit, calendar, now, used),
            None => self.counters.push(Counter::open(limit, calendar, now, used)),
        }
    }

    /// Drops the other counters that have run out, and returns that of this name.
    fn make_way_for(&mut self, id: u32, now: u64) -> Option<&mut Counter> {
        self.counters.retain(|old| old.id == id || old.expires_at() > now);
        self.get_mut(id)
    }

    /// Meets a clock that has stepped far back as if no time had passed since the last write:
    /// nothing is refilled, and nobody waits for the clock to catch up. Returns whether it did.
    #[inline]
    fn follow_clock(&mut self, now: u64) -> bool {
        let lag = self.stamp.saturating_sub(now);
        if lag > MAX_CLOCK_LAG {
            self.stamp = now;
            self.counters.iter_mut().for_each(|counter| counter.move_back(lag));
        }
        lag > MAX_CLOCK_LAG
    }
}

/// The longest that the counter of this name can hold a unit in a window, if it is a name.
fn longest_window(id: u32) -> Option<u64> {
    match id {
        STRIKES | BAN => Some(Period::LONGEST.micros()),
        _ => Period::from_id(id).map(Period::longest_window),
    }
}
