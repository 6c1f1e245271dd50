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
/// response. A layer around the handler adds its own limits to them.
impl IntoResponseParts for Decision {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        self.write_headers(parts.headers_mut());
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}
