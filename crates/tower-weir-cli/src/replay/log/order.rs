//! Puts entries in order of time, within a window of bounded size.
//!
//! The window is so many lines and not so many seconds. That bounds its memory however dense the
//! log is, and a line dated far in the future only waits at its end, harming no other.

use std::collections::{BTreeMap, VecDeque};

use super::entry::Entry;

/// The weight of a batch. Small ones keep both threads busy, and stay in the cache.
const STEP: usize = 1024;

/// Entries in order of time; those of one time in the order in which they came.
pub(in crate::replay) type Batch = Vec<Entry>;

pub(super) struct Window {
    /// Most of a log is in order already, and only queues here.
    in_order: VecDeque<Entry>,
    /// By time, then by arrival. Each came after any entry of its time that is `in_order`.
    late: BTreeMap<(u64, u64), Entry>,
    arrivals: u64,
    weight: usize,
    /// The weight that stays behind when a batch leaves.
    keep: usize,
}

/// A long entry counts as several lines, so that the window is bounded in bytes too.
fn weight(entry: &Entry) -> usize {
    entry.size().div_ceil(1024)
}

impl Window {
    pub(super) fn new(lines: usize) -> Self {
        Self {
            in_order: VecDeque::new(),
            late: BTreeMap::new(),
            arrivals: 0,
            weight: 0,
            keep: lines,
        }
    }

    /// Takes an entry, and now and then lets the earliest go.
    pub(super) fn push(&mut self, entry: Entry) -> Option<Batch> {
        self.weight += weight(&entry);
        self.arrivals += 1;
        if self.in_order.back().is_some_and(|last| entry.time < last.time) {
            self.late.insert((entry.time, self.arrivals), entry);
        } else {
            self.in_order.push_back(entry);
        }
        if self.weight < self.keep.saturating_add(STEP) {
            return None;
        }
        let mut batch = Vec::with_capacity(STEP);
        while self.weight > self.keep
            && let Some(entry) = self.pop()
        {
            batch.push(entry);
        }
        Some(batch)
    }

    pub(super) fn finish(mut self) -> Batch {
        std::iter::from_fn(|| self.pop()).collect()
    }

    fn pop(&mut self) -> Option<Entry> {
        let next = self.in_order.front().map(|entry| entry.time);
        let entry = match self.late.first_entry() {
            Some(late) if next.is_none_or(|next| late.key().0 < next) => late.remove(),
            _ => self.in_order.pop_front()?,
        };
        self.weight -= weight(&entry);
        Some(entry)
    }
}
