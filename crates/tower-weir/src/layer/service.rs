//! The way in: from a request to a decision.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower_service::Service;

use super::deciding::{self, Next};
use super::future::BodyHandling;
use super::placement::Placement;
use super::{ResponseBody, ResponseFuture};
use crate::RequestHead;

/// A service behind a limiter. See the [module](super).
#[derive(Clone, Debug)]
pub struct RateLimit<S> {
    inner: S,
    placement: Arc<Placement>,
}

impl<S> RateLimit<S> {
    pub(super) fn new(inner: S, placement: Arc<Placement>) -> Self {
        Self { inner, placement }
    }

    /// The inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The inner service, to change.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Takes the inner service out.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for RateLimit<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, ReqBody>;

    #[inline]
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        self.serve(request, None)
    }
}

impl<S: Clone> RateLimit<S> {
    /// Every request's way, under either form of the layer.
    #[inline]
    pub(super) fn serve<B>(
        &mut self,
        request: Request<B>,
        body_handling: Option<BodyHandling<B>>,
    ) -> ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        let Self { inner, placement } = self;
        let mut in_force = placement.limiter.0.policy.reader();
        let (head, attached) = (RequestHead::from(&request), placement.rule.as_deref());
        let next = deciding::start(in_force.get(), head, attached, body_handling.is_some());
        // The instance that was polled ready is the one to call, so a clone stays behind.
        let take = |inner: &mut S| {
            let clone = inner.clone();
            std::mem::replace(inner, clone)
        };
        match (next, body_handling) {
            (Next::Pass, _) => ResponseFuture::untouched(inner.call(request)),
            (Next::Admit(decision), _) => ResponseFuture::admitted(inner, request, decision),
            (Next::ReadBody(pending), Some(handling)) => {
                let decided = (handling.buffer)(request, pending, &placement.limiter);
                ResponseFuture::reading(decided, take(inner), handling)
            }
            (Next::Await(pending) | Next::ReadBody(pending), _) => {
                let (parts, body) = request.into_parts();
                ResponseFuture::deciding(pending.finish(parts), take(inner), body, body_handling)
            }
        }
    }
}
