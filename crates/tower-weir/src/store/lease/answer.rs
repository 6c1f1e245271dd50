//! What the store said of a subject, and for how long that holds.

use std::time::Duration;

use tokio::time::Instant;
use tower_weir_core::{Limit, Timestamp, Verdict};

/// A reading of this host's clocks. Only the time between two readings means anything.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) steady: Instant,
    pub(super) wall: Timestamp,
}

impl Moment {
    /// By whichever clock has gone further: the steady one stands still while the host is suspended,
    /// and the wall clock can be set back.
    pub(super) fn since(self, earlier: Self) -> Duration {
        self.steady.saturating_duration_since(earlier.steady).max(self.wall.since(earlier.wall))
    }
}

/// A verdict, with the times that tie the store's clock to this host's.
pub(super) struct Answer {
    pub(super) verdict: Verdict,
    /// The store's clock, which it read between `sent` and `received`.
    pub(super) store_time: Timestamp,
    pub(super) sent: Moment,
    pub(super) received: Moment,
}

impl Answer {
    /// The store's clock shows at least this. A wait measured from it is never too short.
    pub(super) fn store_time_at(&self, now: Moment) -> Timestamp {
        let passed = now.steady.saturating_duration_since(self.received.steady).as_micros();
        Timestamp::from_micros(self.store_time.as_micros().saturating_add(passed as u64))
    }

    /// How long every window of the verdict is sure to stay open.
    pub(super) fn time_left(&self, now: Moment) -> Duration {
        let ends = self.verdict.usages().iter().map(|usage| usage.resets_at()).min();
        let open_for = ends.unwrap_or_default().since(self.store_time.max(self.verdict.time()));
        // Two clocks that are being slewed can run apart by a thousandth.
        (open_for - open_for / 1_000).saturating_sub(now.since(self.sent))
    }

    /// Whether it is younger than `age`, and its windows are still open.
    pub(super) fn holds(&self, age: Duration, now: Moment) -> bool {
        now.since(self.sent) < age && !self.time_left(now).is_zero()
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.received.since(self.sent)
    }

    /// What each limit had left.
    pub(super) fn left_of_each(&self, limits: &[Limit]) -> impl Iterator<Item = u64> {
        let usages = self.verdict.usages();
        limits.iter().zip(usages).map(|(limit, usage)| limit.amount().saturating_sub(usage.used()))
    }

    /// A bit for each limit that had under `percent` left.
    pub(super) fn near_limits(&self, limits: &[Limit], percent: u8) -> u64 {
        let each = limits.iter().zip(self.left_of_each(limits));
        each.fold(0, |bits, (limit, left)| {
            bits << 1 | u64::from(left * 100 < limit.amount() * u64::from(percent))
        })
    }

    /// The units that all processes were charged between `earlier` and this.
    pub(super) fn charged_since(&self, earlier: &Self) -> u64 {
        let pairs = self.verdict.usages().iter().zip(earlier.verdict.usages());
        let growth = pairs.map(|(new, old)| match new.resets_at() == old.resets_at() {
            true => new.used().saturating_sub(old.used()),
            false => new.used(),
        });
        growth.max().unwrap_or(0)
    }

    /// Answers are taken up in any order, and those of one script call share their time.
    pub(super) fn is_older_than(&self, other: &Self) -> bool {
        let order = |answer: &Self| {
            (answer.verdict.time(), answer.verdict.usages().first().map(|usage| usage.used()))
        };
        order(self) < order(other)
    }
}
