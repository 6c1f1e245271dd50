//! The step after the response: refunds, resets, true costs and freed places.
//!
//! It takes a [`Decision`] and how the request ended, and gives the decision as the store has it
//! afterwards. A status in `refund_on` or `reset_on` settles a layer's own rules; a refusal gives
//! back what every layer has charged. A handler's report replaces an estimate (`true_cost`), and
//! places are freed at the `end_of_body`. Where the store fails the charge stays, which errs on the
//! side of the limit.

mod change;
mod end_of_body;
mod refill;
mod trailers;
mod true_cost;
mod undo;

pub(crate) use end_of_body::EndOfBody;
use http::Response;
use tower_weir_core::Action;
pub use true_cost::Settling;

use crate::decision::{Places, RuleDecision};
use crate::{BoxFuture, Decision, respond};

/// When a response settles its request.
pub(crate) enum Settlement {
    Never,
    /// By this status.
    Now(u16),
    /// A gRPC call that can still fail.
    AtTrailers,
}

/// Whether any response could settle this decision.
#[inline]
pub(crate) fn is_possible(decision: &Decision) -> bool {
    decision.own_rules().iter().any(|rule| rule.plan.compiled().settles)
}

#[inline]
pub(crate) fn when<B>(decision: &Decision, response: &Response<B>) -> Settlement {
    if !is_possible(decision) {
        return Settlement::Never;
    }
    let status = respond::status_of(response);
    if respond::has_status_in_trailers(response) {
        Settlement::AtTrailers
    } else if decision.own_rules().iter().any(|rule| action_for(rule, status).is_some()) {
        Settlement::Now(status)
    } else {
        Settlement::Never
    }
}

/// Carries out `refund_on` and `reset_on`.
pub(crate) async fn by_status(decision: Decision, status: u16) -> Decision {
    let rules = Vec::from_iter(decision.own_rules());
    let rules = undo::charges(rules, |rule| action_for(rule, status)).await;
    decision.with_rules(rules, decision.outer())
}

/// Whether a refused attempt has been charged: by the layers around the one that refused it, or by
/// the store before a local counter denied.
pub(crate) fn is_owed_a_refund(decision: &Decision) -> bool {
    !decision.is_allowed() && decision.all_rules().any(RuleDecision::is_charged)
}

/// Gives back what a refused attempt was charged, and meanwhile waits for its audit event. Both
/// start at the first poll, so a caller who hangs up stops neither.
pub(crate) async fn conclude_refusal(
    decision: Decision,
    audited: Option<BoxFuture<'static, ()>>,
) -> Decision {
    let refunds = undo::charges(Vec::from_iter(decision.all_rules()), |_| Some(Action::Refund));
    if let Some(audited) = audited {
        audited.await;
    }
    decision.with_rules(refunds.await, None)
}

/// Gives back whatever a try took that did not get its attempt admitted.
pub(crate) async fn abandon(rules: &[RuleDecision]) {
    Places::of(rules, false);
    if rules.iter().any(RuleDecision::is_charged) {
        undo::charges(rules.iter().collect(), |_| Some(Action::Refund)).await;
    }
}

fn action_for(decided: &RuleDecision, status: u16) -> Option<Action> {
    let rule = decided.rule();
    let choices = [(&rule.refund_on, Action::Refund), (&rule.reset_on, Action::Clear)];
    choices.into_iter().find(|(statuses, _)| statuses.contains(status)).map(|(_, action)| action)
}
