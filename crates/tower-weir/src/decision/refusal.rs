//! Why a request was refused.

use std::time::{Duration, SystemTime};

use serde::Serialize;
use tower_weir_core::Timestamp;

use super::{LimitStatus, Reason, RuleDecision};
use crate::policy::{BodyFormat, Message, Rule};

/// Why a request was refused, and what to tell the caller. An Axum handler can return it: see
/// [`Decision::into_result`](super::Decision::into_result).
#[derive(Clone, Debug)]
pub struct Refusal {
    reason: Reason,
    rule: String,
    subject: String,
    pub(crate) exceeded: Option<Exceeded>,
    /// The rule's own message, with its language.
    pub(crate) message: Option<(String, Option<String>)>,
    pub(crate) body: BodyFormat,
    /// The name of every limit that denied.
    pub(crate) violated: Vec<String>,
    /// Set on the refusal of a direct call.
    #[cfg(feature = "axum")]
    pub(crate) response: Option<super::DeferredResponse>,
}

/// The figures of a limit or ban that denied.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Exceeded {
    pub(crate) limit_type: String,
    pub(crate) current: u64,
    pub(crate) max: u64,
    pub(crate) retry_after: Option<u64>,
    /// This and the next two describe the limit, even where `current` and `max` describe a ban.
    #[serde(skip)]
    pub(crate) limit: u64,
    #[serde(skip)]
    pub(crate) remaining: u64,
    #[serde(skip)]
    pub(crate) reset_at: Option<SystemTime>,
}

impl Exceeded {
    /// For a blocked caller whose counters a peek could not read.
    fn of_block(decided: &RuleDecision) -> Option<Self> {
        let block = decided.plan.block()?;
        let wait = Timestamp::from(block.control.until).since(block.now).as_micros();
        let denials = denials_for_a_ban(decided.rule());
        Some(Self {
            limit_type: "ban".into(),
            current: denials,
            max: denials,
            retry_after: wait.div_ceil(1_000_000).try_into().ok(),
            limit: decided.plan.tier.limits.first()?.capacity(),
            remaining: 0,
            reset_at: Some(block.control.until),
        })
    }
}

/// A block reads as a ban does, also under a rule that has none.
fn denials_for_a_ban(rule: &Rule) -> u64 {
    rule.ban.map_or(1, |ban| ban.after().into())
}

impl Refusal {
    /// The refusal of these rules, if any refuses: the one with the longest wait.
    #[cold]
    pub(crate) fn of_all(rules: &[RuleDecision], accept_language: &str) -> Option<Self> {
        let enforced = || rules.iter().filter(|decided| !decided.rule().shadow);
        let refusals = enforced().filter_map(|decided| Self::of(decided, accept_language));
        let longest = refusals
            .reduce(|longest, next| if next.outranks(&longest) { next } else { longest })?;
        let denying = enforced().flat_map(RuleDecision::limits).filter(LimitStatus::is_denied);
        let violated = denying.map(|limit| limit.label().name.clone()).collect();
        Some(Self { violated, ..longest })
    }

    /// One rule's refusal, if it objects.
    pub(crate) fn of(decided: &RuleDecision, accept_language: &str) -> Option<Self> {
        let (mut reason, rule) = (decided.objection()?, decided.rule());
        let exceeded = decided.limits().reduce(LimitStatus::or_tighter).map(|limit| {
            let retry_after = (!limit.is_hopeless()).then(|| limit.reset_seconds());
            let (limit_type, current, max) = match limit.waits_for_ban() {
                true => ("ban", denials_for_a_ban(rule), denials_for_a_ban(rule)),
                false => {
                    (limit.limit_type(), limit.used().saturating_add(limit.cost()), limit.max())
                }
            };
            reason = if limit_type == "ban" { Reason::Banned } else { Reason::LimitExceeded };
            Exceeded {
                limit_type: limit_type.to_owned(),
                current,
                max,
                retry_after,
                limit: limit.max(),
                remaining: limit.remaining(),
                reset_at: retry_after
                    .map(|_| SystemTime::UNIX_EPOCH + Duration::from_secs(limit.reset_epoch())),
            }
        });
        let exceeded = exceeded.or_else(|| Exceeded::of_block(decided));
        let message = exceeded.as_ref().and_then(|exceeded| {
            let message = Message::choose(&rule.messages, accept_language)?;
            Some((message.fill(exceeded.retry_after, exceeded.limit)?, message.language.clone()))
        });
        let (rule, subject) = (rule.name.clone(), decided.plan.subject.as_str().to_owned());
        Some(Self {
            reason,
            rule,
            subject,
            exceeded,
            message,
            body: decided.plan.compiled().body,
            violated: Vec::new(),
            #[cfg(feature = "axum")]
            response: None,
        })
    }

    /// For the response to an error, which knows neither its rule nor the rule's body format.
    #[cfg(feature = "axum")]
    pub(crate) fn without_rule(reason: Reason) -> Self {
        Self {
            reason,
            rule: String::new(),
            subject: String::new(),
            exceeded: None,
            message: None,
            body: BodyFormat::Contract,
            violated: Vec::new(),
            response: None,
        }
    }

    /// Whether this says more about when to come back than `other` does.
    fn outranks(&self, other: &Self) -> bool {
        let rank = |refusal: &Self| match (refusal.reason, &refusal.exceeded) {
            (Reason::IdentityMissing, _) => u64::MAX,
            (_, Some(exceeded)) => exceeded.retry_after.unwrap_or(u64::MAX),
            (_, None) => 0,
        };
        rank(self) > rank(other)
    }

    /// The kind of refusal.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// The rule that refused; of several, the one with the longest wait.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// Whose counter it was, like `user:alice`. Not for showing to callers.
    pub fn subject(&self) -> Option<&str> {
        Some(self.subject.as_str()).filter(|subject| !subject.is_empty())
    }

    /// `per_minute`, `per_15m` and the like, `in_flight` or `ban`.
    pub fn limit_type(&self) -> Option<&str> {
        Some(&self.exceeded.as_ref()?.limit_type)
    }

    /// What the count would have become. For a ban, the denials that led to it.
    pub fn current(&self) -> Option<u64> {
        Some(self.exceeded.as_ref()?.current)
    }

    /// The most that the count may be. For a ban, the denials that lead to it.
    pub fn max(&self) -> Option<u64> {
        Some(self.exceeded.as_ref()?.max)
    }

    /// The wait after which the same request is admitted, other traffic aside: whole seconds, at
    /// least one. `None` where no wait is known to help. For a place in flight it is one second, and
    /// only a hint.
    pub fn retry_after(&self) -> Option<Duration> {
        self.exceeded.as_ref()?.retry_after.map(Duration::from_secs)
    }
}
