//! A decision as an Axum extractor and response part, and a refusal as a response.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, IntoResponseParts, Response, ResponseParts};
use http::request::Parts;

use crate::decision::DeferredResponse;
use crate::{Decision, Refusal};

/// Where no rule applied it is an empty decision, which allows and has no limits.
impl<S: Sync> FromRequestParts<S> for Decision {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.get().cloned().unwrap_or_default())
    }
}

/// Puts the headers of a decision from [`Limiter::check`](crate::Limiter::check) on a handler's
/// response. Several decisions add up, and a layer around the handler adds its own limits.
impl IntoResponseParts for Decision {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        let whole = match parts.extensions().get::<Decision>() {
            Some(earlier) => {
                let rules = earlier.all_rules().chain(self.all_rules()).cloned().collect();
                let wait = |decision: &Decision| decision.refusal().map(Refusal::retry_after);
                let last_word = if wait(earlier) > wait(&self) { earlier } else { &self };
                last_word.with_rules(rules, None)
            }
            None => self,
        };
        whole.write_headers(parts.headers_mut());
        parts.extensions_mut().insert(whole);
        Ok(parts)
    }
}

/// The refusal of a direct call becomes the response that the layer would send, with the limit
/// headers. The [renderer](crate::LimiterBuilder::renderer) and gRPC's form depend on the request,
/// so they serve only a call that was [given one](crate::Call::with_request).
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self.response.as_ref().and_then(DeferredResponse::make) {
            Some(response) => response.map(Body::from),
            None => self.to_response().map(Body::from),
        }
    }
}
