//! One period's usage, in whichever algorithm last charged it.

use super::MAX_USED;
use super::bucket::Bucket;
use super::places::Places;
use super::sliding::Sliding;
use crate::limit::Calendar;
use crate::{Algorithm, Limit};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Counter {
    pub(super) id: u32,
    /// Whether the near-limit warning has gone out since the counter opened.
    pub(super) warned: bool,
    /// When usage last rose from zero. A charge from before then has already come free.
    pub(super) opened: u64,
    pub(super) level: Level,
}

/// The larger kinds are boxed so that the usual one keeps the memory store small.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Level {
    Window { ends: u64, used: u64 },
    Sliding(Box<Sliding>),
    Bucket(Box<Bucket>),
    Places(Box<Places>),
}

impl Counter {
    pub(super) fn window(id: u32, now: u64, ends: u64, used: u64) -> Self {
        Self { id, warned: false, opened: now, level: Level::Window { ends, used } }
    }

    /// Opens a counter for `limit` with its first units.
    pub(super) fn open(limit: &Limit, calendar: Calendar<'_>, now: u64, used: u64) -> Self {
        Self {
            id: limit.period().id(),
            warned: false,
            opened: now,
            level: Level::new(limit, calendar, now, used),
        }
    }

    /// Like [`open`](Self::open). A bucket that refills between requests comes here at each of
    /// them, so it keeps its allocation.
    pub(super) fn reopen(&mut self, limit: &Limit, calendar: Calendar<'_>, now: u64, used: u64) {
        (self.warned, self.opened) = (false, now);
        match (&mut self.level, limit.algorithm()) {
            (Level::Bucket(old), Algorithm::TokenBucket) => **old = Bucket::new(limit, now, used),
            (level, _) => *level = Level::new(limit, calendar, now, used),
        }
    }

    /// Units in use at `now`.
    #[inline]
    pub(super) fn used(&self, limit: &Limit, now: u64) -> u64 {
        match &self.level {
            Level::Window { ends, used } if now < *ends => *used,
            Level::Window { .. } => 0,
            Level::Sliding(sliding) => sliding.used(now),
            Level::Bucket(bucket) => bucket.used(limit, now),
            Level::Places(places) => places.used(),
        }
    }

    /// When usage, now above `target`, will have fallen to it.
    #[inline]
    pub(super) fn falls_to(&self, limit: &Limit, target: u64) -> u64 {
        match &self.level {
            Level::Window { ends, .. } => *ends,
            Level::Sliding(sliding) => sliding.falls_to(target),
            Level::Bucket(bucket) => bucket.falls_to(limit, target),
            Level::Places(_) => u64::MAX,
        }
    }

    #[inline]
    pub(super) fn expires_at(&self) -> u64 {
        match &self.level {
            Level::Window { ends, .. } => *ends,
            Level::Sliding(sliding) => sliding.falls_to(0),
            Level::Bucket(bucket) => bucket.expires_at(),
            Level::Places(_) => u64::MAX,
        }
    }

    /// Adds to a counter that is in use, carrying its usage over if the algorithm has changed.
    #[inline]
    pub(super) fn add(&mut self, limit: &Limit, calendar: Calendar<'_>, now: u64, cost: u64) {
        match (&mut self.level, limit.algorithm()) {
            (Level::Window { used, .. }, Algorithm::Fixed | Algorithm::Calendar) => {
                *used = (*used + cost).min(MAX_USED);
            }
            (Level::Sliding(sliding), Algorithm::Sliding) => sliding.add(now, cost),
            (Level::Bucket(bucket), Algorithm::TokenBucket) => bucket.add(limit, now, cost),
            _ => {
                self.level =
                    Level::new(limit, calendar, now, (self.used(limit, now) + cost).min(MAX_USED))
            }
        }
    }

    /// Takes units off a counter that is in use, unless their charge has already come free.
    pub(super) fn refund(&mut self, limit: &Limit, now: u64, cost: u64, charged_at: Option<u64>) {
        if charged_at.is_some_and(|at| at < self.opened) {
            return;
        }
        match &mut self.level {
            Level::Window { used, .. } => *used = used.saturating_sub(cost),
            Level::Sliding(sliding) => sliding.refund(now, cost, charged_at),
            Level::Bucket(bucket) => bucket.refund(limit, now, cost),
            Level::Places(_) => {}
        }
    }

    pub(super) fn move_back(&mut self, by: u64) {
        let earlier = |time: &mut u64| *time = time.saturating_sub(by);
        earlier(&mut self.opened);
        match &mut self.level {
            Level::Window { ends, .. } => earlier(ends),
            Level::Sliding(sliding) => {
                sliding.slots.iter_mut().for_each(|slot| earlier(&mut slot.ends))
            }
            Level::Bucket(bucket) => earlier(&mut bucket.at),
            Level::Places(_) => {}
        }
    }
}

impl Level {
    fn new(limit: &Limit, calendar: Calendar<'_>, now: u64, used: u64) -> Self {
        match limit.algorithm() {
            Algorithm::Fixed | Algorithm::Calendar => {
                Self::Window { ends: window_end(limit, calendar, now), used }
            }
            Algorithm::InFlight => Self::Places(Box::default()),
            Algorithm::Sliding => Self::Sliding(Box::new(Sliding::new(limit.period(), now, used))),
            Algorithm::TokenBucket => Self::Bucket(Box::new(Bucket::new(limit, now, used))),
        }
    }
}

/// Where a window that opened at `now` would end.
pub(super) fn window_end(limit: &Limit, calendar: Calendar<'_>, now: u64) -> u64 {
    match limit.algorithm() {
        Algorithm::Calendar => calendar.next_boundary(limit.period(), now),
        _ => now + limit.period().micros(),
    }
}
