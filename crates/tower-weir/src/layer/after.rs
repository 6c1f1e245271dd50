//! What a decision still has to do once the inner service has answered.

use http::Response;
use tower_weir_core::Action;

use crate::decision::{Item, Receipt};
use crate::{Decision, response};

/// Marks a layer's refusal. That layer has given back what those around it charged.
#[derive(Clone, Copy)]
pub(super) struct GivenBack;

/// When `refund_on` and `reset_on` are carried out.
pub(super) enum Settlement {
    Never,
    /// By this status.
    Now(u16),
    AtTrailers,
}

/// Whether the response will have any need of the decision.
#[inline]
pub(super) fn needs(decision: &Decision) -> bool {
    let needs =
        |item: &Item| item.inherited || item.quota.rule.settles || item.quota.rule.headers.any();
    decision.items.iter().any(needs)
}

#[inline]
pub(super) fn settlement<B>(decision: &Decision, response: &Response<B>) -> Settlement {
    if !decision.own_items().any(|item| item.quota.rule.settles)
        || response.extensions().get::<GivenBack>().is_some()
    {
        return Settlement::Never;
    }
    let status = response::status_of(response);
    if response::has_status_in_trailers(response) {
        Settlement::AtTrailers
    } else if decision.own_items().any(|item| action(item, status).is_some()) {
        Settlement::Now(status)
    } else {
        Settlement::Never
    }
}

fn action(item: &Item, status: u16) -> Option<Action> {
    let choices =
        [(&item.rule().refund_on, Action::Refund), (&item.rule().reset_on, Action::Clear)];
    choices
        .into_iter()
        .find(|(statuses, _)| !item.inherited && statuses.contains(status))
        .map(|(_, action)| action)
}

pub(super) async fn settle(mut decision: Decision, status: u16) -> Decision {
    decision.undo(|item| action(item, status)).await;
    decision
}

/// Writes the headers, together with those of any decision made further in.
#[inline]
pub(super) fn decorate<B>(decision: &Decision, response: &mut Response<B>) {
    if response.extensions().get::<Decision>().is_none()
        && !decision.items.iter().any(|item| item.inherited)
    {
        return decision.write_headers(response.headers_mut());
    }
    let given_back = response.extensions().get::<GivenBack>().is_some();
    let merged = merge(decision, response.extensions_mut().remove(), given_back);
    merged.write_headers(response.headers_mut());
    response.extensions_mut().insert(merged);
}

/// The same for a decision of the short cut.
#[inline]
pub(super) fn stamp<B>(receipt: &Receipt, response: &mut Response<B>) {
    match response.extensions().get::<Decision>() {
        None => receipt.write_headers(response.headers_mut()),
        Some(_) => decorate(&receipt.to_decision(), response),
    }
}

fn merge(own: &Decision, inner: Option<Decision>, given_back: bool) -> Decision {
    let Some(mut merged) = inner else { return own.clone() };
    for item in &own.items {
        match merged.items.iter_mut().find(|inner| inner.quota.rule.is_same(&item.quota.rule)) {
            // This layer may have settled its own since the inner one copied it.
            Some(inner) if inner.inherited && !item.inherited && !given_back => {
                *inner = item.clone()
            }
            Some(_) => {}
            None => merged.items.push(item.clone()),
        }
    }
    merged
}
