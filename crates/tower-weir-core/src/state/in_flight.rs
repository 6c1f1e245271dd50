//! Taking and freeing places. They are kept as one more counter, so a state without any has no
//! field for them.

use std::num::NonZeroU64;

use super::counter::{Counter, Level};
use super::places::Places;
use super::{MAX_USED, PLACES, State};
use crate::clock::SECOND;
use crate::{Entry, Limit, Usage, Verdict};

/// Nobody knows when a request will end, so this is a hint.
const TRY_AGAIN_AFTER: u64 = SECOND;

impl State {
    /// Sets how many places in flight are in use, for a store that keeps them beside the
    /// [encoded](Self::encode) state.
    ///
    /// Call it before each [`apply_to`](crate::Operation::apply_to). The store then adds the entry's
    /// place to its own list if a charge [was made](Verdict::is_charged), takes it off at a release,
    /// and empties the list at a reset.
    pub fn set_places_in_use(&mut self, count: u64) {
        self.remove(PLACES);
        if count > 0 {
            self.add_places(Places { unnamed: count.min(MAX_USED), ..Places::default() });
        }
    }

    fn add_places(&mut self, places: Places) {
        let level = Level::Places(Box::new(places));
        self.counters.push(Counter { id: PLACES, warned: false, opened: 0, level });
    }

    fn places_mut(&mut self) -> Option<&mut Places> {
        match &mut self.get_mut(PLACES)?.level {
            Level::Places(places) => Some(places),
            _ => None,
        }
    }

    pub(super) fn usage_of_places(&self, limit: &Limit, now: u64) -> Usage {
        let used = self.get(PLACES).map_or(0, |counter| counter.used(limit, now));
        Usage {
            used,
            resets_at: if used > 0 { now + TRY_AGAIN_AFTER } else { now },
            next_fits_at: None,
            fits: used < limit.amount(),
            possible: limit.amount() > 0,
            near: false,
        }
    }

    /// For an entry that fits.
    pub(super) fn take_place(&mut self, entry: &Entry<'_>, verdict: &mut Verdict) {
        let Some(place) = entry.place_to_take() else { return };
        match self.places_mut() {
            Some(places) => _ = places.named.insert(place),
            None => self.add_places(Places { named: [place].into(), unnamed: 0 }),
        }
        verdict.changed = true;
        for (limit, usage) in entry.limits().iter().zip(&mut verdict.usages) {
            if limit.is_in_flight() {
                let after = self.usage_of_places(limit, verdict.at);
                let next_fits_at = NonZeroU64::new(after.resets_at).filter(|_| !after.fits);
                *usage = Usage { fits: true, next_fits_at, ..after };
            }
        }
    }

    /// Returns whether the entry's place was held.
    pub(super) fn free_place(&mut self, entry: &Entry<'_>) -> bool {
        let (Some(place), Some(places)) = (entry.place(), self.places_mut()) else { return false };
        let was_held = places.named.remove(&place);
        if places.used() == 0 {
            self.remove(PLACES);
        }
        was_held
    }
}
