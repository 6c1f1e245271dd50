//! How fast this process uses a subject's units, alone and beside the others.

use std::time::Duration;

use super::answer::Moment;

/// How far back demand is remembered, and so how long a chunk should last.
const HORIZON: Duration = Duration::from_millis(250);
/// A lull says nothing until so many requests should have come.
const TELLING_REQUESTS: u64 = 8;

pub(super) struct Demand {
    /// Units asked for, each fading with its age: about those of the last [`HORIZON`].
    recent: f64,
    pub(super) last_asked: Moment,
    last_cost: u64,
    /// When the pace was last checked, and the units asked for since.
    checked: (Moment, u64),
    /// Of late, the units charged by this process and by all of them.
    charged_here: f64,
    charged_anywhere: f64,
}

impl Demand {
    pub(super) fn new(now: Moment) -> Self {
        Self {
            recent: 0.0,
            last_asked: now,
            last_cost: 1,
            checked: (now, 0),
            charged_here: 0.0,
            charged_anywhere: 0.0,
        }
    }

    pub(super) fn add(&mut self, cost: u64, now: Moment) {
        let age = now.since(self.last_asked).div_duration_f64(HORIZON);
        (self.recent, self.last_asked) = (self.recent * (-age).exp() + cost as f64, now);
        (self.last_cost, self.checked.1) = (cost, self.checked.1.saturating_add(cost));
    }

    pub(super) fn take_back(&mut self, cost: u64) {
        self.recent = (self.recent - cost as f64).max(0.0);
    }

    /// The units of a [`HORIZON`] at the present pace, if that has fallen to under a quarter since
    /// the last check.
    pub(super) fn check_for_a_fall(&mut self, now: Moment) -> Option<f64> {
        let (span, asked) = (now.since(self.checked.0), self.checked.1);
        let expected = self.expected_in(span);
        if expected / self.last_cost < TELLING_REQUESTS {
            return None;
        }
        self.checked = (now, 0);
        (asked < expected / 4).then(|| asked as f64 * HORIZON.div_duration_f64(span))
    }

    pub(super) fn slow_to(&mut self, recent: f64) {
        self.recent = recent;
    }

    pub(super) fn recent(&self) -> u64 {
        self.recent as u64
    }

    /// The units that will be asked for in `span`, at this pace.
    pub(super) fn expected_in(&self, span: Duration) -> u64 {
        (self.recent * span.div_duration_f64(HORIZON)) as u64
    }

    /// Older charges fade by units and not by time, so the share outlasts a spell of refusals.
    pub(super) fn note_charges(&mut self, here: u64, anywhere: u64) {
        let kept = (-(here as f64) / self.recent.max(1.0)).exp();
        self.charged_here = self.charged_here * kept + here as f64;
        self.charged_anywhere = self.charged_anywhere * kept + anywhere as f64;
    }

    /// How many of `units` would fall to this process, if all went on as they have.
    pub(super) fn part_of(&self, units: u64) -> u64 {
        let share = self.charged_here / self.charged_anywhere.max(self.charged_here).max(1.0);
        (units as f64 * share) as u64
    }
}
