//! How a check gathers its evidence: seldom, and in bounded memory.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tower_weir_core::Timestamp;

/// A sign that a right set-up does not show is believed once so many callers have shown it.
pub(super) const ENOUGH: usize = 20;

/// A sign that one caller could forge needs so many, over so long, with nothing against it.
const PLENTY: usize = 200;
const LONG_ENOUGH: Duration = Duration::from_secs(600);

/// A check looks at so many requests in a row, and then at ten a second.
const FIRST_LOOKS: u64 = 1_000;
const MICROS_BETWEEN_LOOKS: u64 = 100_000;

/// Which requests a check looks at. Passing one over writes to nothing that threads share.
#[derive(Default)]
pub(super) struct Pace {
    /// In microseconds since the epoch; `u64::MAX` once the check has its answer.
    next_look: AtomicU64,
    looks: AtomicU64,
}

impl Pace {
    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.next_look.load(Relaxed) != u64::MAX
    }

    #[inline]
    pub(super) fn is_due(&self, now: impl Fn() -> Timestamp) -> bool {
        let next_look = self.next_look.load(Relaxed);
        next_look != u64::MAX && next_look <= now().as_micros()
    }

    pub(super) fn count_look(&self, now: Timestamp) {
        if self.looks.fetch_add(1, Relaxed) >= FIRST_LOOKS {
            self.next_look.fetch_max(now.as_micros() + MICROS_BETWEEN_LOOKS, Relaxed);
        }
    }

    /// Ends the check. Returns whether this call was the one that did.
    pub(super) fn close(&self) -> bool {
        self.next_look.swap(u64::MAX, Relaxed) != u64::MAX
    }
}

/// How many different callers have shown one sign.
#[derive(Default)]
pub(super) struct Witnesses {
    /// Hashes, since what tells callers apart can be a secret.
    seen: HashSet<u64>,
    since: Option<Timestamp>,
}

impl Witnesses {
    pub(super) fn add(&mut self, caller: impl Hash, now: Timestamp) -> &Self {
        self.since.get_or_insert(now);
        if self.len() < PLENTY {
            self.seen.insert(self.seen.hasher().hash_one(caller));
        }
        self
    }

    pub(super) fn len(&self) -> usize {
        self.seen.len()
    }

    pub(super) fn are_enough(&self) -> bool {
        self.len() >= ENOUGH
    }

    pub(super) fn are_beyond_one_forger(&self, now: Timestamp) -> bool {
        self.len() >= PLENTY && self.since.is_some_and(|since| now.since(since) >= LONG_ENOUGH)
    }
}
