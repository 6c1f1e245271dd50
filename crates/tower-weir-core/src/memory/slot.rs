//! One subject under one rule, and how much it is worth keeping.

use crate::clock::SECOND;
use crate::{Action, Entry, State, Timestamp, Verdict};

/// Bits of a keyed hash. With those that choose the shard there are up to 86.
#[derive(Clone, Copy, Default)]
pub(super) struct Key {
    pub(super) shard: usize,
    pub(super) hash: u64,
    pub(super) check: u16,
}

pub(super) struct Slot {
    pub(super) hash: u64,
    check: u16,
    pub(super) state: State,
    /// Until this second since the epoch the subject is being denied, and must be kept.
    held_until: u32,
    /// The share of its fullest limit in use when last seen, out of 65,535.
    fill: u16,
}

impl Slot {
    pub(super) fn new(key: Key) -> Self {
        Self { hash: key.hash, check: key.check, state: State::default(), held_until: 0, fill: 0 }
    }

    #[inline]
    pub(super) fn is(&self, key: Key) -> bool {
        self.hash == key.hash && self.check == key.check
    }

    /// Notes what a verdict says of how much the state is worth keeping.
    #[inline]
    pub(super) fn rank(&mut self, action: Action, entry: &Entry<'_>, verdict: &Verdict) {
        if matches!(action, Action::Peek | Action::Release) {
            return;
        }
        let (mut held_until, mut fill) = (verdict.banned_until.unwrap_or(0), 0);
        for (limit, usage) in entry.limits().iter().zip(&verdict.usages) {
            if limit.is_in_flight() {
                continue;
            }
            if usage.used > 0 && (!usage.fits || usage.used + entry.cost() > limit.capacity()) {
                held_until = held_until.max(usage.resets_at);
            }
            fill = fill.max((usage.used << 16) / limit.capacity().max(1));
        }
        let held_until = u32::try_from(held_until.div_ceil(SECOND)).unwrap_or(u32::MAX);
        // A cheaper request, or one of another tier, must not end the hold that a denial began.
        let freed = matches!(action, Action::Refund | Action::Clear | Action::Reset);
        self.held_until = if freed { held_until } else { held_until.max(self.held_until) };
        self.fill = u16::try_from(fill).unwrap_or(u16::MAX);
    }

    pub(super) fn has_expired(&self, now: Timestamp) -> bool {
        self.state.has_run_out(now)
    }

    /// What is lost by evicting this subject, or `None` if it may not be evicted.
    pub(super) fn worth(&self, now: Timestamp) -> Option<u32> {
        if self.has_expired(now) {
            return Some(0);
        }
        let is_held = u64::from(self.held_until) * SECOND > now.0 || self.state.holds_a_place();
        (!is_held).then_some(u32::from(self.fill) + 1)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_subject_takes_64_bytes() {
        assert_eq!(size_of::<super::Slot>(), 64);
    }
}
