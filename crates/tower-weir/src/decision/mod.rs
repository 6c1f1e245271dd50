//! What the limiter decided: the value that asking the store gives, and that every later step reads.

#[cfg(feature = "axum")]
mod deferred;
mod refusal;
mod result;
mod rule_decision;
mod status;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

#[cfg(feature = "axum")]
pub(crate) use deferred::DeferredResponse;
pub(crate) use refusal::Exceeded;
pub use refusal::{Reason, Refusal};
pub(crate) use rule_decision::{RuleDecision, StoreAnswer};
use smallvec::SmallVec;
pub use status::LimitStatus;
use tower_weir_core::StoreError;

use crate::Caller;

pub(crate) type RuleDecisions = SmallVec<[RuleDecision; 1]>;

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
#[derive(Clone, Default)]
#[must_use = "a decision does nothing unless the caller heeds it"]
pub struct Decision(Option<Arc<LayerDecision>>);

/// What one layer, or one direct call, decided.
#[derive(Clone, Default)]
pub(crate) struct LayerDecision {
    pub(crate) rules: RuleDecisions,
    pub(crate) refusal: Option<Box<Refusal>>,
    pub(crate) caller: Option<Arc<Caller>>,
    /// Why rules failed, if the store said.
    pub(crate) store_error: Option<Box<StoreError>>,
    /// What the layers around this one decided. They report and settle their own rules.
    pub(crate) outer: Decision,
}

impl From<LayerDecision> for Decision {
    #[inline]
    fn from(own: LayerDecision) -> Self {
        Self(Some(Arc::new(own)))
    }
}

impl Decision {
    /// Whether the request may go on.
    #[inline]
    pub fn is_allowed(&self) -> bool {
        self.refusal().is_none()
    }

    /// Why the request may not go on.
    #[inline]
    pub fn refusal(&self) -> Option<&Refusal> {
        self.0.as_ref()?.refusal.as_deref()
    }

    /// Every limit that the store answered for, apart from those of shadow rules.
    #[inline]
    pub fn limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        self.all_rules().filter(|rule| !rule.rule().shadow).flat_map(RuleDecision::limits)
    }

    /// The limits of shadow rules, which callers should not be shown.
    pub fn shadow_limits(&self) -> impl Iterator<Item = LimitStatus<'_>> {
        self.all_rules().filter(|rule| rule.rule().shadow).flat_map(RuleDecision::limits)
    }

    /// The limit that denied with the longest wait, else the one with least left. `None` if
    /// nothing was counted: the caller is unlimited or bypassed, or the store failed.
    #[inline]
    pub fn tightest(&self) -> Option<LimitStatus<'_>> {
        self.limits().reduce(LimitStatus::or_tighter)
    }

    /// The tier whose limits applied, else the caller's own, in lower case.
    pub fn tier(&self) -> Option<&str> {
        let mut enforced = self.all_rules().filter(|rule| !rule.rule().shadow);
        let applied = enforced.find_map(|rule| rule.plan.tier.tier.as_deref());
        applied.or_else(|| self.layers().find_map(|layer| layer.caller.as_ref())?.tier())
    }

    /// What the innermost layer decided.
    #[inline]
    pub(crate) fn own(&self) -> Option<&LayerDecision> {
        self.0.as_deref()
    }

    #[inline]
    pub(crate) fn own_rules(&self) -> &[RuleDecision] {
        self.own().map_or(&[], |own| &own.rules)
    }

    /// The rules of every layer, the outermost layer's first.
    #[inline]
    pub(crate) fn all_rules(&self) -> impl Iterator<Item = &RuleDecision> {
        let from_the_outside = (0..self.layers().count()).rev();
        from_the_outside.filter_map(|depth| self.layers().nth(depth)).flat_map(|layer| &layer.rules)
    }

    /// From the innermost out.
    #[inline]
    fn layers(&self) -> impl Iterator<Item = &LayerDecision> {
        std::iter::successors(self.own(), |layer| layer.outer.own())
    }

    /// This decision with other rules in the place of its own, and `outer` around it.
    pub(crate) fn with_rules(&self, rules: RuleDecisions, outer: Self) -> Self {
        let own = self.own();
        Self::from(LayerDecision {
            rules,
            refusal: own.and_then(|own| own.refusal.clone()),
            caller: self.layers().find_map(|layer| layer.caller.clone()),
            store_error: own.and_then(|own| own.store_error.clone()),
            outer,
        })
    }

    pub(crate) fn outer(&self) -> Self {
        self.own().map(|own| own.outer.clone()).unwrap_or_default()
    }
}

impl fmt::Debug for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decision")
            .field("refusal", &self.refusal())
            .field("tier", &self.tier())
            .field("limits", &self.limits().collect::<Vec<_>>())
            .finish()
    }
}

/// RFC 3339 in UTC, with a fraction only if the time has one.
pub(crate) fn rfc3339(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).unwrap_or_default().to_string()
}
