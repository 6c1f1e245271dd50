//! A decision as an Axum extractor and response part.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponseParts, ResponseParts};
use http::request::Parts;

use crate::Decision;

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

    fn into_response_parts(
        mut self,
        mut parts: ResponseParts,
    ) -> Result<ResponseParts, Infallible> {
        if let Some(earlier) = parts.extensions_mut().remove::<Decision>() {
            self.items = earlier.items.into_iter().chain(self.items).collect();
            let refusals = [earlier.refusal, self.refusal].into_iter().flatten();
            self.refusal = refusals.max_by_key(|refusal| refusal.retry_after());
        }
        self.write_headers(parts.headers_mut());
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}
