//! What a response needs of a decision that the short cut made.

use std::sync::Arc;

use smallvec::SmallVec;
use tower_weir_core::Verdict;

use super::{Decision, Item, KeyType, LimitStatus, Quota, Standing, Subject};
use crate::identity::Dotted;

/// One rule's charge to an address. At half the size of a [`Decision`], it is much quicker to move.
pub(crate) struct Receipt {
    pub(crate) quota: Arc<Quota>,
    pub(crate) address: Dotted,
    pub(crate) key_type: KeyType,
    pub(crate) verdict: Verdict,
}

impl Receipt {
    /// For headers, which name no subject.
    #[inline(always)]
    pub(crate) fn limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        static NOBODY: Subject = Subject::new();
        LimitStatus::all(&self.quota, &NOBODY, Some(&self.verdict), self.verdict.time())
    }

    pub(crate) fn to_decision(&self) -> Decision {
        let subject = Subject::of_dotted(self.address);
        Decision::of_charge(self.quota.clone(), subject, self.key_type, self.verdict.clone())
    }
}

impl Decision {
    #[inline(always)]
    pub(crate) fn of_charge(
        quota: Arc<Quota>,
        subject: Subject,
        key_type: KeyType,
        verdict: Verdict,
    ) -> Self {
        let item = Item {
            cost: quota.rule.rule.cost,
            quota,
            subject,
            standing: Standing::Counted { now: verdict.time(), verdict, local: false },
            key_type,
            inherited: false,
            stands_in: false,
            undone: None,
        };
        Self { items: SmallVec::from_const([item]), refusal: None, caller: None }
    }
}
