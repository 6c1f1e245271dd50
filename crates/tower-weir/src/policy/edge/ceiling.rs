//! Upper bounds on the requests that a rule's limits admit for one subject.

use std::time::Duration;

use crate::policy::{Algorithm, Limit, Period};

/// The most that any zone's clocks jump for the summer.
const CLOCK_CHANGE: Duration = Duration::from_secs(2 * 3_600);

/// A bound that holds whatever mix of tiers a subject's callers have.
///
/// Tiers with different periods have different counters, so what they admit adds up.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Ceiling {
    counters: Vec<Counter>,
    cost: u64,
}

/// The most generous of the limits that share a period and an algorithm.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Counter {
    period: Period,
    algorithm: Algorithm,
    amount: u64,
    capacity: u64,
}

impl Ceiling {
    /// One for the shortest limit of every tier, one for the next, and so on. A request must fit all
    /// of its tier's limits, so any one from each tier makes a bound. `None` if a tier has no rate.
    pub(super) fn all(mut tiers: Vec<Vec<Limit>>, cost: u64) -> Option<Vec<Self>> {
        for limits in &mut tiers {
            // Places come free as fast as the app answers.
            limits.retain(|limit| !limit.is_in_flight());
            limits.sort_by_key(|limit| limit.period().duration());
        }
        let longest_list = tiers.iter().map(Vec::len).max().filter(|length| *length > 0)?;
        let nth_of_each = |nth: usize| {
            let mut ceiling = Self { counters: Vec::new(), cost: cost.max(1) };
            for limits in &tiers {
                ceiling.include(limits.get(nth).or(limits.last())?);
            }
            Some(ceiling)
        };
        (0..longest_list).map(nth_of_each).collect()
    }

    fn include(&mut self, limit: &Limit) {
        let (period, algorithm) = (limit.period(), limit.algorithm());
        let (amount, capacity) = (limit.amount(), limit.capacity());
        match self.counters.iter_mut().find(|it| (it.period, it.algorithm) == (period, algorithm)) {
            Some(same) => {
                same.amount = same.amount.max(amount);
                same.capacity = same.capacity.max(capacity);
            }
            None => self.counters.push(Counter { period, algorithm, amount, capacity }),
        }
    }

    pub(super) fn most_in(&self, span: Duration) -> u64 {
        let most = self.counters.iter().map(|counter| counter.most_in(span, self.cost));
        most.fold(0, u128::saturating_add).try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn bucket(&self) -> (u64, f64) {
        let buckets = self.counters.iter().map(|counter| counter.bucket(self.cost));
        buckets.fold((0, 0.0), |sum, (size, rate)| (sum.0.saturating_add(size), sum.1 + rate))
    }
}

impl Counter {
    fn most_in(&self, span: Duration, cost: u64) -> u128 {
        let (span, period) = (span.as_micros(), self.shortest_period().as_micros());
        let in_a_window = u128::from(self.amount / cost);
        match self.algorithm {
            Algorithm::TokenBucket => {
                let refilled = span.saturating_mul(self.amount.into()).div_ceil(period);
                refilled.saturating_add(self.capacity.into()) / u128::from(cost)
            }
            Algorithm::Sliding => in_a_window.saturating_mul(span.div_ceil(period).max(1)),
            // A span can begin in the last moment of one window.
            _ => {
                let windows = (span + self.lost_time().as_micros()).div_ceil(period) + 1;
                in_a_window.saturating_mul(windows)
            }
        }
    }

    fn bucket(&self, cost: u64) -> (u64, f64) {
        let (seconds, in_a_window) = (self.shortest_period().as_secs_f64(), self.amount / cost);
        match self.algorithm {
            Algorithm::TokenBucket => {
                (self.capacity.div_ceil(cost), self.amount as f64 / cost as f64 / seconds)
            }
            Algorithm::Sliding => (in_a_window, in_a_window as f64 / seconds),
            _ => {
                let early = in_a_window as f64 * (self.lost_time().as_secs_f64() / seconds);
                (2 * in_a_window + early.ceil() as u64, in_a_window as f64 / seconds)
            }
        }
    }

    /// Callers at one address can start their calendar months on different days.
    fn shortest_period(&self) -> Duration {
        let follows_billing = self.algorithm == Algorithm::Calendar && self.period == Period::MONTH;
        if follows_billing { Period::DAY } else { self.period }.duration()
    }

    /// How much a change of the clocks can cut from one window. Those under an hour follow no zone.
    fn lost_time(&self) -> Duration {
        let period = self.shortest_period();
        let is_local = self.algorithm == Algorithm::Calendar && period >= Period::HOUR.duration();
        if is_local { CLOCK_CHANGE.min(period) } else { Duration::ZERO }
    }
}
