//! The fifth step: a decision as HTTP.
//!
//! It takes a [`Decision`], and gives the whole response to a refused request ([`refuse`]) or the
//! headers for an admitted one ([`decorate`]). Nothing here touches a store.

#[cfg(feature = "axum")]
mod axum;
mod body;
mod grpc;
mod headers;
mod merge;

use bytes::Bytes;
pub(crate) use grpc::{grpc_status, has_status_in_trailers, status_of};
pub use headers::header_names;
use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response};
pub(crate) use merge::{decorate, has_headers};

use crate::{Decision, Refusal, RequestHead};

pub(crate) type Renderer = Box<dyn Fn(&Refusal, &RequestHead<'_>) -> Response<Bytes> + Send + Sync>;

/// The whole response to a refused request, or `None` for one that was admitted.
pub(crate) fn refuse(
    decision: &Decision,
    head: &RequestHead<'_>,
    renderer: Option<&Renderer>,
) -> Option<Response<Bytes>> {
    let refusal = decision.refusal()?;
    let mut response = match (grpc::content_type(head.headers()), renderer) {
        (Some(content_type), _) => grpc::refuse(refusal, content_type),
        (None, Some(render)) => render(refusal, head),
        (None, None) => refusal.to_response().map(Bytes::from),
    };
    decision.write_headers(response.headers_mut());
    response.extensions_mut().insert(decision.clone());
    Some(response)
}

#[cfg(feature = "axum")]
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    grpc::content_type(headers).is_some()
}

impl Refusal {
    fn write_headers(&self, headers: &mut HeaderMap) {
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if let Some(wait) = self.retry_after() {
            headers.insert(RETRY_AFTER, wait.as_secs().into());
        }
    }
}
