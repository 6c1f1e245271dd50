//! The sliding window: a log of charges, merged into sixteenths of the period to bound its size.

use super::MAX_USED;
use crate::Period;

/// Sixteen cells, and a part of one more.
pub(super) const MAX_SLOTS: usize = 17;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Sliding {
    pub(super) period: Period,
    /// Oldest first, one to a cell.
    pub(super) slots: Vec<Slot>,
}

/// The charges of one cell. They come free together, one period after the last of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot {
    pub(super) ends: u64,
    pub(super) used: u64,
}

impl Sliding {
    pub(super) fn new(period: Period, now: u64, used: u64) -> Self {
        Self { period, slots: vec![Slot { ends: now + period.micros(), used }] }
    }

    pub(super) fn used(&self, now: u64) -> u64 {
        let used: u64 =
            self.slots.iter().filter(|slot| now < slot.ends).map(|slot| slot.used).sum();
        used.min(MAX_USED)
    }

    pub(super) fn falls_to(&self, target: u64) -> u64 {
        let mut newer = 0;
        let last_to_wait_for = self.slots.iter().rev().find(|slot| {
            newer += slot.used;
            newer > target
        });
        last_to_wait_for.map_or(0, |slot| slot.ends)
    }

    pub(super) fn add(&mut self, now: u64, cost: u64) {
        self.slots.retain(|slot| now < slot.ends);
        let (ends, width) = (now + self.period.micros(), self.cell_width());
        let full = self.slots.len() == MAX_SLOTS;
        match self.slots.last_mut() {
            Some(last) if full || last.ends / width == ends / width => {
                *last = Slot { ends, used: (last.used + cost).min(MAX_USED) };
            }
            _ => self.slots.push(Slot { ends, used: cost }),
        }
    }

    /// Takes units from the cell they were charged in, or from the newest when that is unknown.
    pub(super) fn refund(&mut self, now: u64, mut cost: u64, charged_at: Option<u64>) {
        let width = self.cell_width();
        let cell = charged_at.map(|at| (at + self.period.micros()) / width);
        for slot in self.slots.iter_mut().rev() {
            if cell.is_none_or(|cell| cell == slot.ends / width) {
                let taken = cost.min(slot.used);
                slot.used -= taken;
                cost -= taken;
            }
        }
        self.slots.retain(|slot| now < slot.ends && slot.used > 0);
    }

    fn cell_width(&self) -> u64 {
        self.period.micros() / 16
    }
}
