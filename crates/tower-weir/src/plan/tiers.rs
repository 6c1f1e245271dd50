//! The limits that a rule gives each tier.

use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderValue;
use smallvec::SmallVec;
use tower_weir_core::{Algorithm, Limit};

use super::CompiledRule;
use crate::Caller;
use crate::policy::KeyPart;

/// The limits that one rule gives one tier.
pub(crate) struct TierLimits {
    pub(crate) rule: Arc<CompiledRule>,
    /// `None` for the rule's `limit`, or a caller's own.
    pub(crate) name: Option<String>,
    pub(crate) limits: SmallVec<[Limit; 2]>,
    /// One for each limit.
    pub(crate) labels: Vec<LimitLabel>,
    /// Whether a caller's zone and billing day apply. They do not to a counter that strangers share,
    /// or whoever opened a window would say when it ends for all.
    pub(super) follows_callers_calendar: bool,
    pub(super) has_places: bool,
    /// Whether a limit is a token bucket, and the rule gives units back after the handler.
    pub(crate) refunds_to_a_bucket: bool,
}

/// The words for one limit.
pub(crate) struct LimitLabel {
    /// Like `per_15m`.
    pub(crate) limit_type: String,
    /// Like `login.per_15m`.
    pub(crate) name: String,
    /// Its item of `RateLimit-Policy`.
    pub(crate) policy: HeaderValue,
}

impl TierLimits {
    pub(super) fn new(rule: &Arc<CompiledRule>, tier: Option<&str>, limits: &[Limit]) -> Arc<Self> {
        let limits: SmallVec<[_; 2]> =
            limits.iter().map(|limit| rule.written.resolve(*limit)).collect();
        let is_calendar = |limit: &Limit| limit.algorithm() == Algorithm::Calendar;
        let is_bucket = |limit: &Limit| limit.algorithm() == Algorithm::TokenBucket;
        let is_shared =
            |part: &KeyPart| matches!(part, KeyPart::Global | KeyPart::Route | KeyPart::Ip);
        Arc::new(Self {
            follows_callers_calendar: limits.iter().any(is_calendar)
                && !rule.written.key.iter().all(is_shared),
            has_places: limits.iter().any(Limit::is_in_flight),
            refunds_to_a_bucket: limits.iter().any(is_bucket)
                && (rule.written.is_estimated || !rule.written.refund_on.is_empty()),
            rule: rule.clone(),
            name: tier.map(str::to_owned),
            labels: limits.iter().map(|limit| LimitLabel::new(&rule.written.name, limit)).collect(),
            limits,
        })
    }
}

impl LimitLabel {
    fn new(rule: &str, limit: &Limit) -> Self {
        let (limit_type, measure) = match limit.is_in_flight() {
            true => ("in_flight".to_owned(), r#"qu="concurrent-requests""#.to_owned()),
            false => {
                let period = limit.period();
                (format!("per_{period}"), format!("w={}", period.duration().as_secs()))
            }
        };
        let name = format!("{rule}.{limit_type}");
        let policy = format!("\"{name}\";q={};{measure}", limit.amount());
        // A rule's name has been checked to be plain ASCII.
        let policy = HeaderValue::try_from(policy).unwrap_or(HeaderValue::from_static(""));
        Self { limit_type, name, policy }
    }
}

/// All of one rule's tiers.
pub(super) struct Tiers {
    listed: HashMap<String, Arc<TierLimits>>,
    /// For a caller with none of those.
    otherwise: Arc<TierLimits>,
}

impl Tiers {
    pub(super) fn new(rule: CompiledRule, default_tier: Option<&str>) -> Self {
        let rule = Arc::new(rule);
        let listed: HashMap<_, _> = (rule.written.tiers.iter())
            .map(|(name, limits)| (name.clone(), TierLimits::new(&rule, Some(name), limits)))
            .collect();
        let otherwise = match (&rule.written.limit, default_tier.and_then(|name| listed.get(name)))
        {
            (None, Some(of_default_tier)) => of_default_tier.clone(),
            (limit, _) => TierLimits::new(&rule, None, limit.as_deref().unwrap_or_default()),
        };
        Self { listed, otherwise }
    }

    #[inline]
    pub(super) fn rule(&self) -> &Arc<CompiledRule> {
        &self.otherwise.rule
    }

    /// The caller's own limits, else those of the first of its tiers that the rule lists.
    #[inline]
    pub(super) fn limits_of(&self, caller: Option<&Caller>) -> Arc<TierLimits> {
        let Some(caller) = caller else { return self.otherwise.clone() };
        if let Some(own) = caller.own_limits(&self.rule().written.name) {
            return TierLimits::new(self.rule(), None, own);
        }
        let listed = caller.tiers.iter().find_map(|tier| self.listed.get(tier.as_str()));
        listed.unwrap_or(&self.otherwise).clone()
    }
}
