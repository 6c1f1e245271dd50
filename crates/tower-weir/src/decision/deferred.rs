//! A response that is made only if a handler asks for it.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use http::Response;

type Respond = Box<dyn Fn() -> Option<Response<Bytes>> + Send + Sync>;

/// Axum turns a handler's error into a response with no request or limiter at hand, so the refusal
/// of a direct call takes along what its response needs.
// The wrapper keeps `Refusal` unwind-safe. The function changes nothing that it holds.
#[derive(Clone)]
pub(crate) struct DeferredResponse(Arc<AssertUnwindSafe<Respond>>);

impl DeferredResponse {
    pub(crate) fn new(respond: Respond) -> Self {
        Self(Arc::new(AssertUnwindSafe(respond)))
    }

    pub(crate) fn make(&self) -> Option<Response<Bytes>> {
        (self.0.0)()
    }
}

impl fmt::Debug for DeferredResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeferredResponse").finish_non_exhaustive()
    }
}
