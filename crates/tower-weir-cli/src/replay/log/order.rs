//! Puts entries in order of time, within a window of bounded size.
//!
//! The window is so many lines and not so many seconds. That bounds its memory however dense the
//! log is, and a line dated far in the future only waits at its end, harming no other.

use super::Entry;

/// Entries in order of time; those of one time in the order in which they came.
pub(in crate::replay) type Batch = Vec<Entry>;

pub(super) struct Window {
    entries: Vec<Entry>,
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
        Self { entries: Vec::new(), weight: 0, keep: lines }
    }

    /// Takes an entry, and now and then lets the earliest go.
    pub(super) fn push(&mut self, entry: Entry) -> Option<Batch> {
        self.weight += weight(&entry);
        self.entries.push(entry);
        // Sorting in large steps costs little, as most of a log is in order already.
        if self.weight < self.keep.saturating_add((self.keep / 2).max(1024)) {
            return None;
        }
        self.entries.sort_by_key(|entry| entry.time);
        let mut leaving = 0;
        while let Some(weight) = self.entries.get(leaving).map(weight)
            && self.weight - weight >= self.keep
        {
            self.weight -= weight;
            leaving += 1;
        }
        Some(self.entries.drain(..leaving).collect())
    }

    pub(super) fn finish(mut self) -> Batch {
        self.entries.sort_by_key(|entry| entry.time);
        self.entries
    }
}
