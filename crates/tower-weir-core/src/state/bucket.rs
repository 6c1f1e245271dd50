//! The token bucket, kept as the units in use so that a changed limit applies to them.

use crate::{Algorithm, Limit, Period};

/// A bucket that would take longer to drain is damaged: a burst refills within a year, and an
/// overdraft adds one period.
pub(super) const LONGEST_DRAIN: u64 = 2 * 366 * 86_400 * crate::clock::SECOND;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Bucket {
    pub(super) period: Period,
    /// When `used` and `progress` were true.
    pub(super) at: u64,
    pub(super) used: u64,
    /// How far the next unit has refilled, in parts of which the period's microseconds make one.
    /// Keeping it is what makes the rate exact.
    pub(super) progress: u64,
    /// Units a period under the limit that last charged. Never zero.
    pub(super) rate: u64,
}

impl Bucket {
    pub(super) fn new(limit: &Limit, now: u64, used: u64) -> Self {
        let used = used.min(deepest(limit));
        Self { period: limit.period(), at: now, used, progress: 0, rate: limit.amount() }
    }

    pub(super) fn used(&self, limit: &Limit, now: u64) -> u64 {
        self.drained(limit, now).0
    }

    pub(super) fn falls_to(&self, limit: &Limit, target: u64) -> u64 {
        self.time_of(target, self.rate_under(limit))
    }

    pub(super) fn expires_at(&self) -> u64 {
        self.time_of(0, self.rate)
    }

    pub(super) fn add(&mut self, limit: &Limit, now: u64, cost: u64) {
        self.drain(limit, now);
        // Usage left by a far larger limit keeps that limit's rate, or it would take years to go.
        if self.used <= deepest(limit) {
            self.used = (self.used + cost).min(deepest(limit));
            self.rate = limit.amount();
        }
    }

    pub(super) fn refund(&mut self, limit: &Limit, now: u64, cost: u64) {
        self.drain(limit, now);
        self.used = self.used.saturating_sub(cost);
    }

    fn drain(&mut self, limit: &Limit, now: u64) {
        (self.used, self.progress) = self.drained(limit, now);
        self.at = now;
    }

    /// `used` and `progress` as of `now`.
    fn drained(&self, limit: &Limit, now: u64) -> (u64, u64) {
        let elapsed = u128::from(now.saturating_sub(self.at));
        let parts = elapsed * u128::from(self.rate_under(limit)) + u128::from(self.progress);
        let (refilled, progress) = divide(parts, self.period.micros());
        if refilled < self.used { (self.used - refilled, progress) } else { (0, 0) }
    }

    /// A raised rate applies at once. A lowered one applies from the next charge, since the
    /// stored state was given its expiry at the old rate.
    fn rate_under(&self, limit: &Limit) -> u64 {
        match limit.algorithm() {
            Algorithm::TokenBucket => self.rate.max(limit.amount()),
            _ => self.rate,
        }
    }

    fn time_of(&self, target: u64, rate: u64) -> u64 {
        let units = u128::from(self.used.saturating_sub(target));
        let parts = (units * u128::from(self.period.micros())).saturating_sub(self.progress.into());
        let (wait, rest) = divide(parts, rate);
        self.at.saturating_add(wait).saturating_add((rest > 0).into())
    }
}

/// A window forgives an overdraft when it ends. A bucket does the like by carrying at most one
/// period's worth of it.
fn deepest(limit: &Limit) -> u64 {
    limit.capacity() + limit.amount()
}

/// The quotient, at most `u64::MAX`, and the remainder. A division of 128 bits takes several times
/// as long as one of 64, and only very large limits need it.
#[inline]
fn divide(dividend: u128, divisor: u64) -> (u64, u64) {
    match u64::try_from(dividend) {
        Ok(small) if small < divisor => (0, small),
        Ok(small) => (small / divisor, small % divisor),
        Err(_) => {
            let divisor = u128::from(divisor);
            (u64::try_from(dividend / divisor).unwrap_or(u64::MAX), (dividend % divisor) as u64)
        }
    }
}
