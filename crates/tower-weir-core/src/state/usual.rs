//! A short cut for most requests: a charge that fits windows which are already open.
//!
//! It gives what `apply` would, and leaves everything else to that.

use smallvec::SmallVec;

use super::State;
use super::counter::{Counter, Level};
use crate::{Algorithm, Entry, Limit, Usage, Verdict};

impl State {
    /// Changes nothing if it returns `None`.
    #[inline(always)]
    pub(super) fn charge_usual(&mut self, entry: &Entry<'_>, now: u64) -> Option<Verdict> {
        match entry.limits().len() {
            1 => self
                .charge_open_windows::<1>(entry, now)
                .map(|usages| Verdict::charged(now, entry, usages)),
            2 => self
                .charge_open_windows::<2>(entry, now)
                .map(|usages| Verdict::charged(now, entry, usages)),
            _ => None,
        }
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
    #[inline(always)]
    pub(crate) fn charged<const LIMITS: usize>(
        at: u64,
        entry: &Entry<'_>,
        usages: [Usage; LIMITS],
    ) -> Self {
        let usages = SmallVec::from_buf_and_len([usages[0], usages[LIMITS - 1]], LIMITS);
        Self { usages, charged: true, ..Self::new(at, entry.is_shadow(), None, true) }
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
