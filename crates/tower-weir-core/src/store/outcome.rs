//! What a store answers.

use std::num::NonZeroU64;

use smallvec::SmallVec;

use crate::Timestamp;

/// The result of an [`Operation`](crate::Operation): a verdict for each entry, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    now: Timestamp,
    pub(crate) verdicts: SmallVec<[Verdict; 1]>,
}

impl Outcome {
    /// Puts verdicts together, for a store that splits an operation or answers from a cache.
    #[inline]
    pub fn new(now: Timestamp, verdicts: impl IntoIterator<Item = Verdict>) -> Self {
        let mut outcome = Self { now, verdicts: SmallVec::new() };
        verdicts.into_iter().for_each(|verdict| outcome.verdicts.push(verdict));
        outcome
    }

    #[inline]
    pub(crate) fn with_capacity(now: Timestamp, entries: usize) -> Self {
        Self { now, verdicts: SmallVec::with_capacity(entries) }
    }

    /// The time on the store's clock. Waits are measured from it.
    #[inline]
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// The verdicts.
    #[inline]
    pub fn verdicts(&self) -> &[Verdict] {
        &self.verdicts
    }

    /// Whether every entry that is not a shadow fits.
    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.verdicts.iter().all(|verdict| verdict.fits || verdict.shadow)
    }
}

/// How one [`Entry`](crate::Entry) fared.
#[derive(Debug, PartialEq, Eq)]
pub struct Verdict {
    pub(crate) at: u64,
    pub(crate) banned_until: Option<u64>,
    pub(crate) usages: SmallVec<[Usage; 2]>,
    pub(crate) fits: bool,
    pub(crate) shadow: bool,
    pub(crate) charged: bool,
    pub(crate) changed: bool,
    pub(crate) known: bool,
}

impl Clone for Verdict {
    /// A derived `clone` would push the usages one by one, and every request pays for this.
    #[inline]
    fn clone(&self) -> Self {
        Self { usages: SmallVec::from_slice(&self.usages), ..*self }
    }
}

impl Verdict {
    #[inline]
    pub(crate) fn new(at: u64, shadow: bool, banned_until: Option<u64>, changed: bool) -> Self {
        let fits = banned_until.is_none();
        Self {
            at,
            banned_until,
            usages: SmallVec::new(),
            fits,
            shadow,
            charged: false,
            changed,
            known: true,
        }
    }

    /// For an entry whose state cannot be reached, where the others can be decided without it: it
    /// is a shadow, or another has denied. The entry's rule takes it as a failed store.
    pub fn unknown(is_shadow: bool) -> Self {
        Self { fits: false, known: false, ..Self::new(0, is_shadow, None, false) }
    }

    /// This verdict with a ban that lasts at least until then, as for a caller who is blocked.
    #[doc(hidden)]
    #[must_use]
    pub fn with_ban(self, until: Timestamp) -> Self {
        Self { fits: false, banned_until: self.banned_until.max(Some(until.0)), ..self }
    }

    /// Whether this is anything but [`unknown`](Self::unknown).
    #[inline]
    pub fn is_known(&self) -> bool {
        self.known
    }

    /// Whether the cost fitted every limit, with no ban in force.
    #[inline]
    pub fn fits(&self) -> bool {
        self.fits
    }

    /// Whether the cost was charged.
    #[inline]
    pub fn is_charged(&self) -> bool {
        self.charged
    }

    /// Whether the entry's state has to be saved.
    #[inline]
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// The time as the entry's state saw it: the store's, unless that has stepped back.
    #[inline]
    pub fn time(&self) -> Timestamp {
        Timestamp(self.at)
    }

    /// When the subject's ban ends, if there is one.
    #[inline]
    pub fn banned_until(&self) -> Option<Timestamp> {
        self.banned_until.map(Timestamp)
    }

    /// The usage of each limit, in order.
    #[inline]
    pub fn usages(&self) -> &[Usage] {
        &self.usages
    }
}

/// Where one limit stands after an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub(crate) used: u64,
    pub(crate) resets_at: u64,
    pub(crate) next_fits_at: Option<NonZeroU64>,
    pub(crate) fits: bool,
    /// Whether the cost would fit if nothing were in use.
    pub(crate) possible: bool,
    pub(crate) near: bool,
}

impl Usage {
    /// Units in use, with the cost if it was charged.
    #[inline]
    pub fn used(&self) -> u64 {
        self.used
    }

    /// Whether the cost fitted.
    #[inline]
    pub fn fits(&self) -> bool {
        self.fits
    }

    /// When a cost that was denied will fit; otherwise, when all units are free again.
    #[inline]
    pub fn resets_at(&self) -> Timestamp {
        Timestamp(self.resets_at)
    }

    /// When a cost that was denied will fit. `None` if it fitted, or never can.
    #[inline]
    pub fn retry_at(&self) -> Option<Timestamp> {
        (self.possible && !self.fits).then_some(Timestamp(self.resets_at))
    }

    /// When the same cost will fit again, if this charge has left no room for it.
    #[inline]
    pub fn next_fits_at(&self) -> Option<Timestamp> {
        self.next_fits_at.map(|at| Timestamp(at.get()))
    }

    /// Whether this charge was the first to leave the limit
    /// [near](crate::Entry::with_near_limit) since its counter was last empty.
    #[inline]
    pub fn became_near(&self) -> bool {
        self.near
    }
}
