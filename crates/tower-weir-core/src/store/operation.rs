//! What a limiter asks of a store.

use std::time::Duration;

use super::Entry;

/// One action on all the counters that a request touches.
#[derive(Clone, Copy, Debug)]
pub struct Operation<'a> {
    action: Action,
    entries: &'a [Entry<'a>],
    timeout: Duration,
}

impl<'a> Operation<'a> {
    /// An operation on these entries, no two of which may share both scope and subject.
    #[inline]
    pub fn new(action: Action, entries: &'a [Entry<'a>]) -> Self {
        Self { action, entries, timeout: Duration::from_secs(5) }
    }

    /// Sets how long the caller will wait; five seconds unless set. A store should not let the
    /// operation take effect later than that.
    #[inline]
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// What to do.
    #[inline]
    pub fn action(&self) -> Action {
        self.action
    }

    /// What to do it to.
    #[inline]
    pub fn entries(&self) -> &'a [Entry<'a>] {
        self.entries
    }

    /// How long the caller will wait.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }
}

/// What an [`Operation`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Charges every entry if all of them fit, else none. A denial counts towards a ban.
    /// An entry with a limit in flight takes its [place](Entry::with_place).
    Charge,
    /// Says whether a charge would fit.
    Peek,
    /// Charges, even past the limit. It takes no place.
    Record,
    /// Gives units back. It frees no place.
    Refund,
    /// Empties the counters, and leaves a ban and the places in force.
    Clear,
    /// Empties the counters, frees all places and lifts a ban.
    Reset,
    /// Frees each entry's [place](Entry::with_place) if it is held, whatever limits the entry has now,
    /// and changes nothing else. Send it to the store that was sent the charge.
    ///
    /// It takes effect even if its reply is dropped, from any thread, with or without a runtime.
    /// It also covers a charge that is still on its way, or whose outcome was never learnt.
    Release,
}
