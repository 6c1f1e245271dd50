//! What the limiter decided: the value that asking the store gives, and that every later step reads.

#[cfg(feature = "axum")]
mod deferred;
mod estimate;
mod places;
mod reason;
mod refusal;
mod result;
mod rule_decision;
mod status;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

#[cfg(feature = "axum")]
pub(crate) use deferred::DeferredResponse;
pub(crate) use estimate::{Difference, Estimate};
pub use places::InFlight;
pub(crate) use places::{Places, release};
pub use reason::Reason;
pub(crate) use refusal::Exceeded;
pub use refusal::Refusal;
pub(crate) use rule_decision::{RuleDecision, StoreAnswer};
pub use status::LimitStatus;
use tower_weir_core::StoreError;

use crate::Caller;

pub(crate) type RuleDecisions = Arc<[RuleDecision]>;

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
pub struct Decision {
    /// Those of one layer, or one direct call.
    rules: Option<RuleDecisions>,
    caller: Option<Arc<Caller>>,
    circumstances: Option<Arc<Circumstances>>,
}

/// What most decisions do not have.
#[derive(Clone, Default)]
pub(crate) struct Circumstances {
    pub(crate) refusal: Option<Refusal>,
    pub(crate) places: Option<Arc<Places>>,
    /// Why rules failed, if the store said.
    pub(crate) store_error: Option<StoreError>,
    /// What the layers around this one decided. They report and settle their own rules.
    pub(crate) outer: Option<Decision>,
}

impl Decision {
    #[inline]
    pub(crate) fn new(
        rules: RuleDecisions,
        caller: Option<Arc<Caller>>,
        circumstances: Option<Arc<Circumstances>>,
    ) -> Self {
        Self { rules: Some(rules), caller, circumstances }
    }

    /// Whether the request may go on.
    #[inline]
    pub fn is_allowed(&self) -> bool {
        self.refusal().is_none()
    }

    /// Why the request may not go on.
    #[inline]
    pub fn refusal(&self) -> Option<&Refusal> {
        self.circumstances.as_ref()?.refusal.as_ref()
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
        let applied = enforced.find_map(|rule| rule.plan.tier.name.as_deref());
        applied.or_else(|| self.layers().find_map(|layer| layer.caller.as_ref())?.tier())
    }

    /// A guard that keeps this request's places under its `N in flight` limits. The layer keeps them
    /// until the response's body ends, so a handler needs it only for work that lasts longer.
    ///
    /// ```
    /// use tower_weir::Decision;
    ///
    /// async fn start_export(decision: Decision) -> &'static str {
    ///     let place = decision.take_place();
    ///     tokio::spawn(async move {
    ///         // The export runs here.
    ///         drop(place);
    ///     });
    ///     "started"
    /// }
    /// ```
    ///
    /// The decision of a direct call keeps its places itself, until this hands them over.
    pub fn take_place(&self) -> InFlight {
        InFlight(self.layers().filter_map(|layer| layer.places()?.take()).collect())
    }

    /// The same for the innermost layer's places alone, if it has any.
    #[inline]
    pub(crate) fn take_own_place(&self) -> Option<InFlight> {
        Some(InFlight(vec![self.places()?.take()?]))
    }

    #[inline]
    fn places(&self) -> Option<&Places> {
        self.circumstances.as_ref()?.places.as_deref()
    }

    /// The rules of the innermost layer.
    #[inline]
    pub(crate) fn own_rules(&self) -> &[RuleDecision] {
        self.rules.as_deref().unwrap_or_default()
    }

    /// The rules of every layer, the outermost layer's first.
    #[inline]
    pub(crate) fn all_rules(&self) -> impl Iterator<Item = &RuleDecision> {
        let from_the_outside = (0..self.layers().count()).rev();
        from_the_outside.filter_map(|depth| self.layers().nth(depth)).flat_map(Self::own_rules)
    }

    /// From the innermost out.
    #[inline]
    fn layers(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |layer| layer.outer())
    }

    /// What the layers around this one decided.
    #[inline]
    pub(crate) fn outer(&self) -> Option<&Self> {
        self.circumstances.as_ref()?.outer.as_ref()
    }

    pub(crate) fn store_error(&self) -> Option<&StoreError> {
        self.circumstances.as_ref()?.store_error.as_ref()
    }

    #[cfg(feature = "axum")]
    pub(crate) fn with_refusal(self, refusal: Refusal) -> Self {
        let own = self.circumstances.as_deref().cloned().unwrap_or_default();
        let circumstances = Circumstances { refusal: Some(refusal), ..own };
        Self { circumstances: Some(Arc::new(circumstances)), ..self }
    }

    /// This decision with other rules in the place of its own, and `outer` around it.
    pub(crate) fn with_rules(&self, rules: RuleDecisions, outer: Option<&Self>) -> Self {
        let own = self.circumstances.as_deref().cloned().unwrap_or_default();
        let circumstances = Circumstances { outer: outer.cloned(), ..own };
        let caller = self.layers().find_map(|layer| layer.caller.clone());
        Self::new(rules, caller, Some(Arc::new(circumstances)))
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
