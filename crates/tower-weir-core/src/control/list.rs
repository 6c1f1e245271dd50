//! A process's copy of the records.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use parking_lot::Mutex;

use super::ControlRecord;
use crate::{StoreError, StoreErrorKind, Timestamp};

const STALE: u64 = 1;
const UNUSED: u64 = 2;
const FLAG_BITS: u32 = 2;

type Page = Arc<[ControlRecord]>;

/// This process's copy of a namespace's overrides and blocks.
///
/// They are spread over pages by name, so that a change costs one page and not the whole list.
#[derive(Debug)]
pub struct ControlList {
    /// The revision, above the two flags. It is all that a request reads while the list is empty.
    signal: AtomicU64,
    /// With the number of changes so far.
    pages: Mutex<(Vec<Page>, u64)>,
}

impl Default for ControlList {
    fn default() -> Self {
        Self { signal: 0.into(), pages: Mutex::new((vec![Page::default(); Self::PAGES], 0)) }
    }
}

impl ControlList {
    /// How many pages there are. It is part of the stored format.
    pub const PAGES: usize = 64;

    /// The most records that can be in force.
    const CAP: usize = 25_000;

    /// A number that is new after each change, or 0 while the list is empty. Asking is a use.
    #[inline]
    pub fn revision(&self) -> u64 {
        let signal = self.signal.load(Acquire);
        if signal & UNUSED != 0 {
            self.signal.fetch_and(!UNUSED, AcqRel);
        }
        signal >> FLAG_BITS
    }

    /// Whether the list has been used since the last call of this.
    pub fn take_use(&self) -> bool {
        self.signal.fetch_or(UNUSED, AcqRel) & UNUSED == 0
    }

    /// Whether the store has stopped keeping it in step, and must be
    /// [woken](super::ControlStore::wake).
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.signal.load(Acquire) & STALE != 0
    }

    /// Sets what [`is_stale`](Self::is_stale) says.
    pub fn set_stale(&self, is_stale: bool) {
        match is_stale {
            true => self.signal.fetch_or(STALE, AcqRel),
            false => self.signal.fetch_and(!STALE, AcqRel),
        };
    }

    /// Every page. One that has not changed is the same allocation as before.
    pub fn pages(&self) -> Vec<Arc<[ControlRecord]>> {
        self.pages.lock().0.clone()
    }

    /// Replaces the pages at these positions, all at once.
    pub fn set_pages(&self, new: impl IntoIterator<Item = (usize, Vec<ControlRecord>)>) {
        let (pages, changes) = &mut *self.pages.lock();
        let before = *changes;
        for (position, records) in new {
            if let Some(page) = pages.get_mut(position) {
                (*page, *changes) = (records.into(), *changes + 1);
            }
        }
        if *changes != before {
            let revision = if pages.iter().all(|page| page.is_empty()) { 0 } else { *changes };
            let revised = |signal| Some(revision << FLAG_BITS | signal & (STALE | UNUSED));
            let _ = self.signal.fetch_update(AcqRel, Acquire, revised);
        }
    }

    /// Drops the records that have ended. No other change may be under way.
    pub fn sweep(&self, now: Timestamp) {
        let pages = self.pages().into_iter().enumerate();
        let due = pages.filter(|(_, page)| page.iter().any(|record| record.until() <= now));
        self.set_pages(Vec::from_iter(due.map(|(position, page)| (position, lasting(&page, now)))));
    }

    /// Works out a [replacement](super::ControlStore::replace), and changes nothing. Returns the
    /// position of the page that it falls on, that page as it is to be, and the record replaced.
    ///
    /// # Errors
    ///
    /// If it would put over 25,000 records in force.
    pub fn draft(
        &self,
        id: &str,
        record: Option<&ControlRecord>,
        now: Timestamp,
    ) -> Result<(usize, Vec<ControlRecord>, Option<ControlRecord>), StoreError> {
        let (pages, position) = (self.pages(), page_of(id));
        let mut page = lasting(&pages[position], now);
        let replaced = page.iter().position(|old| old.id() == id).map(|at| page.remove(at));
        let is_full = || {
            let records = pages.iter().flat_map(|page| page.iter());
            pages.iter().map(|page| page.len()).sum::<usize>() >= Self::CAP
                && records.filter(|record| record.until() > now).count() >= Self::CAP
        };
        if record.is_some() && replaced.is_none() && is_full() {
            let cause = "25,000 overrides and blocks are in force, which is the most; lift some, \
                         block wider networks, or make a tier of a common override";
            return Err(StoreError::new(StoreErrorKind::Full, cause));
        }
        page.extend(record.cloned());
        Ok((position, page, replaced))
    }
}

fn lasting(page: &[ControlRecord], now: Timestamp) -> Vec<ControlRecord> {
    page.iter().filter(|record| record.until() > now).cloned().collect()
}

/// The top bits of FNV-1a, mixed once more. Every process must agree on it, so it never changes.
fn page_of(id: &str) -> usize {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    (id.bytes().fold(0x811c_9dc5, step).wrapping_mul(0x9e37_79b1) >> 26) as usize
}
