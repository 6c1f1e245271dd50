//! The algorithms again, written to be obviously right and sharing no code with the real ones.
//!
//! The model lists every charge with the time it comes free, and keeps a bucket's level as one
//! large number. A counter is never asked about a time before its last write.

use jiff::ToSpan;

use crate::{Algorithm, Limit, Period};

const DAY: u64 = 86_400_000_000;

#[derive(Clone, Debug, Default)]
pub(super) struct Counter {
    /// The algorithm of the last charge.
    algorithm: Option<Algorithm>,
    opened: u64,
    charges: Vec<Charge>,
    /// A bucket's units in use, times the period's microseconds, as of `level_at`.
    level: u128,
    level_at: u64,
    rate: u64,
}

#[derive(Clone, Copy, Debug)]
struct Charge {
    made: u64,
    free: u64,
    units: u64,
}

fn span(limit: &Limit) -> u64 {
    limit.period().duration().as_secs() * 1_000_000
}

fn is_window(algorithm: Option<Algorithm>) -> bool {
    matches!(algorithm, Some(Algorithm::Fixed | Algorithm::Calendar))
}

fn same_cell(limit: &Limit, a: u64, b: u64) -> bool {
    a / (span(limit) / 16) == b / (span(limit) / 16)
}

pub(super) fn calendar_end(limit: &Limit, now: u64) -> u64 {
    if limit.period() != Period::MONTH {
        return (now / span(limit) + 1) * span(limit);
    }
    let day = |days: u64| jiff::civil::date(1970, 1, 1) + (days as i64).days();
    let first = (now / DAY + 1..).find(|days| day(*days).day() == 1).expect("a next month");
    first * DAY
}

impl Counter {
    pub(super) fn used(&self, limit: &Limit, now: u64) -> u64 {
        let listed: u64 = self.charges.iter().filter(|c| now < c.free).map(|c| c.units).sum();
        listed + self.level(limit, now).div_ceil(span(limit).into()) as u64
    }

    /// Whether nothing is in use, under any limit.
    pub(super) fn has_run_out(&self, now: u64) -> bool {
        self.charges.iter().all(|charge| charge.units == 0 || charge.free <= now)
            && self.level <= u128::from(now - self.level_at) * u128::from(self.rate)
    }

    fn level(&self, limit: &Limit, now: u64) -> u128 {
        let asked = if limit.algorithm() == Algorithm::TokenBucket { limit.amount() } else { 0 };
        self.level
            .saturating_sub(u128::from(now - self.level_at) * u128::from(self.rate.max(asked)))
    }

    pub(super) fn fits(&self, limit: &Limit, now: u64, cost: u64) -> bool {
        limit.amount() > 0 && self.used(limit, now) + cost <= limit.capacity()
    }

    /// The first microsecond at which the cost fits, found by trying.
    pub(super) fn retry_at(&self, limit: &Limit, now: u64, cost: u64) -> Option<u64> {
        let (mut early, mut late) = (now, now + 1_000 * DAY);
        if self.fits(limit, early, cost) || !self.fits(limit, late, cost) {
            return None;
        }
        while late - early > 1 {
            let middle = early.midpoint(late);
            *(if self.fits(limit, middle, cost) { &mut late } else { &mut early }) = middle;
        }
        Some(late)
    }

    pub(super) fn charge(&mut self, limit: &Limit, now: u64, mut units: u64) {
        if units == 0 || limit.amount() == 0 {
            return;
        }
        let (used, algorithm) = (self.used(limit, now), Some(limit.algorithm()));
        if used == 0 {
            *self = Self { opened: now, ..Self::default() };
        } else if self.algorithm != algorithm
            && !(is_window(self.algorithm) && is_window(algorithm))
        {
            *self = Self { opened: self.opened, ..Self::default() };
            units += used;
        }
        self.algorithm = algorithm;
        let open_window = self.charges.first().map(|charge| charge.free);
        let free = match limit.algorithm() {
            Algorithm::Fixed => open_window.unwrap_or(now + span(limit)),
            Algorithm::Calendar => open_window.unwrap_or(calendar_end(limit, now)),
            Algorithm::Sliding => now + span(limit),
            Algorithm::TokenBucket => return self.fill(limit, now, units),
            Algorithm::InFlight => return,
        };
        self.charges.push(Charge { made: now, free, units });
        for charge in self.charges.iter_mut().filter(|charge| same_cell(limit, charge.made, now)) {
            charge.free = free;
        }
    }

    fn fill(&mut self, limit: &Limit, now: u64, units: u64) {
        let room = (limit.capacity() + limit.amount()).checked_sub(self.used(limit, now));
        (self.level, self.level_at) = (self.level(limit, now), now);
        if let Some(room) = room {
            self.level += u128::from(units.min(room)) * u128::from(span(limit));
            self.rate = limit.amount();
        }
    }

    pub(super) fn refund(&mut self, limit: &Limit, now: u64, mut units: u64, made: Option<u64>) {
        if self.used(limit, now) == 0 || made.is_some_and(|made| made < self.opened) {
            return;
        }
        let level =
            self.level(limit, now).saturating_sub(u128::from(units) * u128::from(span(limit)));
        (self.level, self.level_at) = (level, now);
        let anywhere = is_window(self.algorithm);
        for charge in self.charges.iter_mut().rev() {
            if anywhere || made.is_none_or(|made| same_cell(limit, made, charge.made)) {
                let taken = units.min(charge.units);
                charge.units -= taken;
                units -= taken;
            }
        }
    }
}
