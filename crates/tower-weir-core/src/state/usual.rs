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
    pub(super) fn charge_open_windows(&mut self, entry: &Entry<'_>, now: u64) -> Option<Verdict> {
        if now < self.stamp || entry.cost() == 0 {
            return None;
        }
        // With as many counters as limits, none of them is a ban.
        let usages = match (entry.limits(), &mut self.counters[..]) {
            ([limit], [counter]) => {
                let usage = counter.after_charge(limit, entry, now)?;
                counter.set_used(usage.used);
                let mut usages = SmallVec::from_const([usage; 2]);
                usages.pop();
                usages
            }
            ([limit_a, limit_b], [a, b]) => {
                let (a, b) = if a.id == limit_a.period().id() { (a, b) } else { (b, a) };
                let usages =
                    [a.after_charge(limit_a, entry, now)?, b.after_charge(limit_b, entry, now)?];
                a.set_used(usages[0].used);
                b.set_used(usages[1].used);
                SmallVec::from_const(usages)
            }
            _ => return None,
        };
        self.stamp = now;
        Some(Verdict {
            at: now,
            banned_until: None,
            usages,
            fits: true,
            shadow: entry.is_shadow(),
            charged: true,
            changed: true,
            known: true,
        })
    }
}

impl Counter {
    /// `None` unless this is the limit's open window, the cost fits, and no warning is due.
    #[inline(always)]
    fn after_charge(&self, limit: &Limit, entry: &Entry<'_>, now: u64) -> Option<Usage> {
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
        is_usual.then_some(Usage { used, resets_at: ends, fits: true, possible: true, near: false })
    }

    #[inline(always)]
    fn set_used(&mut self, units: u64) {
        if let Level::Window { used, .. } = &mut self.level {
            *used = units;
        }
    }
}
