//! Verdicts for requests that are served from units charged ahead of time.

use super::Verdict;

impl Verdict {
    /// For a store that charges many units at once and hands them out later: turns the verdict of
    /// that charge into one request's, with `unspent` of the units not yet in use.
    ///
    /// It keeps the [time](Self::time) of the charge, so a refund finds the right windows.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn with_unspent(mut self, unspent: u64, is_charged: bool) -> Self {
        for usage in &mut self.usages {
            usage.used = usage.used.saturating_sub(unspent);
            (usage.next_fits_at, usage.near) = (None, false);
        }
        (self.charged, self.changed) = (is_charged, false);
        self
    }
}
