//! A short cut for most requests: a charge that fits windows which are already open.
//!
//! It gives what `apply` would, and leaves everything else to that.

use smallvec::SmallVec;

use super::State;
use super::counter::{Counter, Level};
use crate::clock::{SECOND, TICK_LAG};
use crate::{Algorithm, Entry, Limit, Timestamp, Usage, Verdict};

impl State {
    /// Changes nothing if it returns `None`.
    #[inline(always)]
    pub(super) fn charge_usual(&mut self, entry: &Entry<'_>, now: u64) -> Option<Verdict> {
        let (at, is_shadow) = (Timestamp(now), entry.is_shadow());
        match entry.limits().len() {
            1 => Some(Verdict::charged(at, is_shadow, self.charge_open_windows::<1>(entry, now)?)),
            2 => Some(Verdict::charged(at, is_shadow, self.charge_open_windows::<2>(entry, now)?)),
            _ => None,
        }
    }

    /// A time that can stand for any from `tick` to [`TICK_LAG`] later, if all that while every
    /// window is open with as many seconds left.
    #[inline(always)]
    pub(crate) fn steady_time<const LIMITS: usize>(&self, tick: u64) -> Option<u64> {
        let is_steady = |counter: &Counter| match counter.level {
            Level::Window { ends, .. } => tick < ends && (ends - tick - 1) % SECOND >= TICK_LAG,
            _ => false,
        };
        let counters: &[Counter; LIMITS] = self.counters.as_array()?;
        // The last write may have read the exact time, and so be ahead of the tick.
        (self.stamp <= tick + TICK_LAG && counters.iter().all(is_steady))
            .then(|| tick.max(self.stamp))
    }

    /// For an entry with one or two limits.
    #[inline(always)]
    pub(crate) fn charge_open_windows<const LIMITS: usize>(
        &mut self,
        entry: &Entry<'_>,
        now: u64,
    ) -> Option<[Usage; LIMITS]> {
        // With as many counters as limits, none of them is a ban.
        let limits: &[Limit; LIMITS] = entry.limits().as_array()?;
        let counters: &mut [Counter; LIMITS] = self.counters.as_mut_array()?;
        if now < self.stamp || entry.cost() == 0 {
            return None;
        }
        let mut counters = counters.each_mut();
        if counters[0].id != limits[0].period().id() {
            counters.reverse();
        }
        let mut usages =
            [Usage { used: 0, resets_at: 0, fits: true, possible: true, near: false }; LIMITS];
        for index in 0..LIMITS {
            (usages[index].used, usages[index].resets_at) =
                counters[index].after_charge(&limits[index], entry, now)?;
        }
        for index in 0..LIMITS {
            counters[index].set_used(usages[index].used);
        }
        self.stamp = now;
        Some(usages)
    }
}

impl Verdict {
    /// For tower-weir alone: the verdict on a charge to one or two open windows.
    #[doc(hidden)]
    #[inline(always)]
    pub fn charged<const LIMITS: usize>(
        at: Timestamp,
        is_shadow: bool,
        usages: [Usage; LIMITS],
    ) -> Self {
        const { assert!(matches!(LIMITS, 1 | 2)) };
        let usages = SmallVec::from_buf_and_len([usages[0], usages[LIMITS - 1]], LIMITS);
        Self { usages, charged: true, ..Self::new(at.0, is_shadow, None, true) }
    }
}

impl Counter {
    /// The units in use and the end. `None` unless this is the limit's open window, the cost fits,
    /// and no warning is due.
    #[inline(always)]
    fn after_charge(&self, limit: &Limit, entry: &Entry<'_>, now: u64) -> Option<(u64, u64)> {
        let (&Level::Window { ends, used }, Algorithm::Fixed | Algorithm::Calendar) =
            (&self.level, limit.algorithm())
        else {
            return None;
        };
        let used = used + entry.cost();
        let left = limit.capacity().checked_sub(used)?;
        let is_usual = self.id == limit.period().id()
            && now < ends
            && (self.warned || !entry.is_near(limit, left));
        is_usual.then_some((used, ends))
    }

    #[inline(always)]
    fn set_used(&mut self, units: u64) {
        if let Level::Window { used, .. } = &mut self.level {
            *used = units;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_stands_in_only_where_no_lag_could_change_a_decision_or_its_seconds() {
        let (stamp, ends) = (10 * SECOND + 500_000, [12 * SECOND + 300_000, 15 * SECOND]);
        let mut state = State { stamp, ..State::default() };
        (0..)
            .zip(ends)
            .for_each(|(id, ends)| state.put(Counter::window(id, stamp, ends, 1), stamp));
        let seconds_left = |now: u64| ends.map(|ends| ends.saturating_sub(now).div_ceil(SECOND));
        for step in (9 * SECOND..16 * SECOND).step_by(10_000) {
            for tick in [step - 1, step, step + 1] {
                let is_steady = (stamp - TICK_LAG..ends[0]).contains(&tick)
                    && seconds_left(tick) == seconds_left(tick + TICK_LAG);
                assert_eq!(
                    state.steady_time::<2>(tick),
                    is_steady.then(|| tick.max(stamp)),
                    "{tick}"
                );
            }
        }
    }
}
