//! One rule's part in a decision.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tower_weir_core::{Entry, Timestamp, Verdict};

use super::quota::Quota;
use super::subject::{KeyType, Subject};
use super::{LimitStatus, Reason};
use crate::policy::{OnStoreError, Rule};

#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) quota: Arc<Quota>,
    pub(crate) subject: Subject,
    pub(crate) cost: u64,
    pub(crate) standing: Standing,
    pub(crate) key_type: KeyType,
    /// It is an earlier layer's, which has reported it and will settle it.
    pub(crate) inherited: bool,
    /// The rule would have been skipped, but that a lookup was withheld.
    pub(crate) stands_in: bool,
    /// Shared with the copies in later layers, where the rule settles on a status. An inner layer's
    /// refusal gives the charge back, and middleware can then hide whose refusal it was.
    pub(crate) undone: Option<Arc<AtomicBool>>,
}

#[derive(Clone)]
pub(crate) enum Standing {
    /// The store has yet to be asked.
    Due,
    /// The store answered; with `local`, the one that stands in for it.
    Counted {
        verdict: Verdict,
        now: Timestamp,
        local: bool,
    },
    /// The store or a lookup failed.
    Failed,
    /// The key part at this position is absent, and the rule refuses for it.
    Missing(usize),
    /// The key part at this position is absent, and the rule lets that by.
    Skipped(usize),
    Bypassed,
    Unlimited,
}

impl Item {
    #[inline]
    pub(crate) fn rule(&self) -> &Rule {
        &self.quota.rule.rule
    }

    pub(crate) fn key_type(&self) -> &str {
        &self.quota.rule.key_types[self.key_type as usize]
    }

    #[inline]
    pub(crate) fn verdict(&self) -> Option<&Verdict> {
        match &self.standing {
            Standing::Counted { verdict, .. } => Some(verdict),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn is_charged(&self) -> bool {
        self.verdict().is_some_and(Verdict::is_charged)
    }

    /// Whether there is a charge that no layer has undone yet. It answers yes only once.
    pub(super) fn take_charge(&self) -> bool {
        self.is_charged()
            && self.undone.as_ref().is_none_or(|undone| !undone.swap(true, Ordering::Relaxed))
    }

    #[inline]
    pub(super) fn entry(&self) -> Entry<'_> {
        self.quota
            .entry(&self.subject, self.cost)
            .with_charged_at(self.verdict().map(Verdict::time))
    }

    /// Why this rule would refuse the request.
    #[inline]
    pub(crate) fn objection(&self) -> Option<Reason> {
        match &self.standing {
            Standing::Counted { verdict, .. } if verdict.fits() || verdict.is_charged() => None,
            Standing::Counted { verdict, .. } if verdict.banned_until().is_some() => {
                Some(Reason::Banned)
            }
            Standing::Counted { .. } => Some(Reason::LimitExceeded),
            Standing::Failed if self.quota.rule.on_store_error == OnStoreError::Deny => {
                Some(Reason::StoreUnavailable)
            }
            Standing::Missing(_) => Some(Reason::IdentityMissing),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        let (verdict, now) = match &self.standing {
            Standing::Counted { verdict, now, .. } => (Some(verdict), *now),
            _ => (None, Timestamp::default()),
        };
        LimitStatus::all(&self.quota, &self.subject, verdict, now)
    }
}
