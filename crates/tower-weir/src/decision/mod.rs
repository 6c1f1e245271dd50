//! The third and fourth steps: which counters a request touches (`plan`), and what the store
//! says of them (`backend`).

mod backend;
mod item;
mod plan;
mod quota;
mod receipt;
mod refusal;
mod status;
mod subject;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use backend::Backend;
pub(crate) use item::{Item, Standing};
pub(crate) use quota::{ActiveRule, CostFn, Quota, Quotas};
pub(crate) use receipt::Receipt;
pub(crate) use refusal::Exceeded;
pub use refusal::{Reason, Refusal};

use smallvec::SmallVec;
pub use status::LimitStatus;
pub(crate) use subject::{KeyType, Subject};

use crate::Caller;

/// What the limiter decided for one request or call.
///
/// The layer leaves it in the extensions of a request that it admits and of a refusal that it
/// sends. In Axum it is an extractor.
///
/// ```
/// use tower_weir::Decision;
///
/// async fn search(decision: Decision) -> String {
///     match decision.tightest() {
///         Some(limit) => format!("{} of {} left", limit.remaining(), limit.max()),
///         None => "unlimited".to_owned(),
///     }
/// }
/// ```
#[derive(Default)]
#[must_use = "a decision does nothing unless the caller heeds it"]
pub struct Decision {
    /// One for each rule.
    pub(crate) items: SmallVec<[Item; 1]>,
    pub(crate) refusal: Option<Box<Refusal>>,
    pub(crate) caller: Option<Arc<Caller>>,
}

impl Decision {
    /// Whether the request may go on.
    #[inline]
    pub fn is_allowed(&self) -> bool {
        self.refusal.is_none()
    }

    /// Why the request may not go on.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_deref()
    }

    /// Every limit that the store answered for, apart from those of shadow rules.
    #[inline]
    pub fn limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        self.items.iter().filter(|item| !item.rule().shadow).flat_map(Item::limits)
    }

    /// The limits of shadow rules, which callers should not be shown.
    pub fn shadow_limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        self.items.iter().filter(|item| item.rule().shadow).flat_map(Item::limits)
    }

    /// The limit that denied with the longest wait, else the one with least left. `None` if
    /// nothing was counted: the caller is unlimited or bypassed, or the store failed.
    #[inline]
    pub fn tightest(&self) -> Option<LimitStatus<'_>> {
        self.limits().reduce(LimitStatus::or_tighter)
    }

    /// The tier whose limits applied, else the caller's own, in lower case.
    pub fn tier(&self) -> Option<&str> {
        let applied = self
            .items
            .iter()
            .filter(|item| !item.rule().shadow)
            .find_map(|item| item.quota.tier.as_deref());
        applied.or_else(|| self.caller.as_ref()?.tier.as_deref())
    }

    /// Whether this already has the rule's say, from an earlier layer of the same limiter.
    pub(crate) fn has_rule(&self, rule: &ActiveRule) -> bool {
        // A part that was absent there may be known here, after sign-in or routing.
        let had_its_say =
            |item: &&Item| !matches!(item.standing, Standing::Skipped(_)) && !item.stands_in;
        self.items.iter().filter(had_its_say).any(|item| item.quota.rule.is_same(rule))
    }

    /// This as a later layer starts from it.
    pub(crate) fn inherited(&self) -> Self {
        let mut decision = self.clone();
        decision.items.iter_mut().for_each(|item| item.inherited = true);
        decision
    }

    #[inline]
    pub(crate) fn own_items(&self) -> impl Iterator<Item = &Item> {
        self.items.iter().filter(|item| !item.inherited)
    }

    /// Whether some rule that is not a shadow stands against the request.
    #[inline]
    pub(crate) fn is_opposed(&self) -> bool {
        self.own_items().any(|item| !item.rule().shadow && item.objection().is_some())
    }

    /// Names the refusal, if there is one: the objection with the longest wait.
    pub(crate) fn conclude(&mut self, accept_language: &str) {
        let objectors = || self.own_items().filter(|item| !item.rule().shadow);
        let refusals = objectors().filter_map(|item| Refusal::of(item, accept_language));
        let mut refusal =
            refusals.reduce(|longest, next| if next.outranks(&longest) { next } else { longest });
        if let Some(refusal) = &mut refusal {
            let denying = objectors().flat_map(Item::limits).filter(LimitStatus::is_denied);
            refusal.violated = denying.map(|limit| limit.label.name.clone()).collect();
        }
        self.refusal = refusal.map(Box::new);
    }
}

impl Clone for Decision {
    #[inline(always)]
    fn clone(&self) -> Self {
        let items = match &self.items[..] {
            [only] => SmallVec::from_const([only.clone()]),
            _ => self.items.clone(),
        };
        Self { items, refusal: self.refusal.clone(), caller: self.caller.clone() }
    }
}

impl fmt::Debug for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decision")
            .field("refusal", &self.refusal)
            .field("tier", &self.tier())
            .field("limits", &self.limits().collect::<Vec<_>>())
            .finish()
    }
}

/// RFC 3339 in UTC, with a fraction only if the time has one.
pub(crate) fn rfc3339(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).unwrap_or_default().to_string()
}
