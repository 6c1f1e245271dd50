//! What an Axum handler answers when its direct call is refused or fails.

use std::sync::{Arc, LazyLock};

use axum::response::{IntoResponse, Response};
use http::header::CACHE_CONTROL;
use http::{Request, StatusCode};

use super::{CallError, Wiring};
use crate::decision::DeferredResponse;
use crate::log::Occasional;
use crate::{Decision, Reason, Refusal, RequestHead, respond};

/// The same decision, with a refusal that can become the response which the layer would have sent.
pub(super) fn with_deferred_response(
    decision: Decision,
    head: Option<RequestHead<'_>>,
    wiring: &Arc<Wiring>,
) -> Decision {
    let Some(mut refusal) = decision.refusal().cloned() else { return decision };
    let plain = decision.clone();
    let shapes_the_response =
        |head: &RequestHead<'_>| wiring.renderer.is_some() || respond::is_grpc(head.headers());
    let (request, wiring) = (head.filter(shapes_the_response).map(copy), wiring.clone());
    let respond = move || match &request {
        Some(request) => respond::refuse(&plain, &request.into(), wiring.renderer.as_ref()),
        None => respond::refuse(&plain, &(&Request::new(())).into(), None),
    };
    refusal.response = Some(DeferredResponse::new(Box::new(respond)));
    decision.with_refusal(refusal)
}

fn copy(head: RequestHead<'_>) -> Request<()> {
    let mut request = Request::new(());
    *request.method_mut() = head.method().clone();
    *request.uri_mut() = head.uri().clone();
    *request.headers_mut() = head.headers().clone();
    *request.extensions_mut() = head.extensions().clone();
    request
}

/// No response shows the error's text. Needs the `axum` feature.
///
/// | Error | Response |
/// |---|---|
/// | `Refused` | That of the [`Refusal`] |
/// | `Store` | 503, with the `contract` body |
/// | `MissingPart` | 429, with the `contract` body for a missing key, and a warning in the log |
/// | `UnknownRule` | 500, with no body, and an error in the log |
///
/// Each of the two lines is logged at most once a minute.
impl IntoResponse for CallError {
    fn into_response(self) -> Response {
        static MISSING_PART: LazyLock<Occasional> = LazyLock::new(Occasional::default);
        static UNKNOWN_RULE: LazyLock<Occasional> = LazyLock::new(Occasional::default);
        match self {
            Self::Refused(refusal) => refusal.into_response(),
            // The limiter logged the failure when it met it.
            Self::Store(_) => Refusal::without_rule(Reason::StoreUnavailable).into_response(),
            // Any caller can bring this about by leaving a header out, so it is no 5xx.
            Self::MissingPart { .. } => {
                if MISSING_PART.is_due() {
                    tracing::warn!(cause = %self, "a handler's call lacked a key part, and got 429");
                }
                Refusal::without_rule(Reason::IdentityMissing).into_response()
            }
            Self::UnknownRule { .. } => {
                if UNKNOWN_RULE.is_due() {
                    tracing::error!(cause = %self, "a handler's call named no rule, and got 500");
                }
                (StatusCode::INTERNAL_SERVER_ERROR, [(CACHE_CONTROL, "no-store")]).into_response()
            }
        }
    }
}
