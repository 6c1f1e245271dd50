//! The way out: from a decision to a response.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::ResponseBody;
use crate::settle::{self, Settlement};
use crate::{BoxFuture, Decision, respond};

/// A request's head with its decision, and the response to it if that refuses.
pub(super) struct Decided {
    pub(super) parts: Parts,
    pub(super) decision: Decision,
    pub(super) refusal: Option<Box<Response<Bytes>>>,
}

/// What the body-aware layer does with the body of a refused request. It gives the refusal back
/// once that may leave.
pub(super) type BodyHandling<B> =
    fn(Request<B>, Response<Bytes>) -> BoxFuture<'static, Response<Bytes>>;

pin_project! {
    /// The future of [`RateLimit`](super::RateLimit).
    pub struct ResponseFuture<S, ReqBody>
    where
        S: Service<Request<ReqBody>>,
    {
        #[pin]
        state: State<S::Future, S, ReqBody, S::Response>,
    }
}

pin_project! {
    #[project = Projected]
    enum State<F, S, B, R> {
        Deciding {
            decided: BoxFuture<'static, Decided>,
            waiting: Option<(S, B)>,
            body_handling: Option<BodyHandling<B>>,
        },
        // Reading and dropping the body of a refused request.
        Refusing { refusal: BoxFuture<'static, Response<Bytes>> },
        // The inner service is at work, and its response will be left as it is.
        Passing { #[pin] future: F },
        // The same, but the response gets headers or settles the charge.
        Calling { #[pin] future: F, decision: Decision },
        // Carrying out `refund_on` and `reset_on`, so that the caller's next request sees them.
        Settling { decision: BoxFuture<'static, Decision>, response: Option<Box<R>> },
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(super) fn untouched(future: S::Future) -> Self {
        Self { state: State::Passing { future } }
    }

    #[inline]
    pub(super) fn admitted(inner: &mut S, mut request: Request<B>, decision: Decision) -> Self {
        if !respond::has_headers(&decision) && !settle::is_possible(&decision) {
            request.extensions_mut().insert(decision);
            return Self::untouched(inner.call(request));
        }
        request.extensions_mut().insert(decision.clone());
        Self { state: State::Calling { future: inner.call(request), decision } }
    }

    pub(super) fn deciding(
        decided: BoxFuture<'static, Decided>,
        inner: S,
        body: B,
        body_handling: Option<BodyHandling<B>>,
    ) -> Self {
        Self { state: State::Deciding { decided, waiting: Some((inner, body)), body_handling } }
    }
}

impl<S, ReqBody, ResBody> Future for ResponseFuture<S, ReqBody>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>>,
{
    type Output = Result<Response<ResponseBody<ResBody>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        loop {
            let next = match state.as_mut().project() {
                Projected::Deciding { decided, waiting, body_handling } => {
                    let Decided { parts, decision, refusal } =
                        ready!(decided.as_mut().poll(context));
                    let Some((mut inner, body)) = waiting.take() else { return Poll::Pending };
                    let request = Request::from_parts(parts, body);
                    match (refusal, body_handling) {
                        (None, _) => Self::admitted(&mut inner, request, decision).state,
                        (Some(refusal), Some(handle_body)) => {
                            State::Refusing { refusal: handle_body(request, *refusal) }
                        }
                        (Some(refusal), None) => {
                            return Poll::Ready(Ok(refusal.map(ResponseBody::refusal)));
                        }
                    }
                }
                Projected::Refusing { refusal } => {
                    let refusal = ready!(refusal.as_mut().poll(context));
                    return Poll::Ready(Ok(refusal.map(ResponseBody::refusal)));
                }
                Projected::Passing { future } => {
                    return future
                        .poll(context)
                        .map_ok(|response| response.map(ResponseBody::inner));
                }
                Projected::Calling { future, decision } => {
                    let mut response = ready!(future.poll(context))?;
                    match settle::when(decision, &response) {
                        Settlement::Now(status) => State::Settling {
                            decision: Box::pin(settle::by_status(mem::take(decision), status)),
                            response: Some(Box::new(response)),
                        },
                        Settlement::Never => {
                            respond::decorate(decision, &mut response);
                            return Poll::Ready(Ok(response.map(ResponseBody::inner)));
                        }
                        Settlement::AtTrailers => {
                            respond::decorate(decision, &mut response);
                            let settling = |body| ResponseBody::settling(body, mem::take(decision));
                            return Poll::Ready(Ok(response.map(settling)));
                        }
                    }
                }
                Projected::Settling { decision, response } => {
                    let decision = ready!(decision.as_mut().poll(context));
                    let Some(mut response) = response.take() else { return Poll::Pending };
                    respond::decorate(&decision, &mut response);
                    return Poll::Ready(Ok(response.map(ResponseBody::inner)));
                }
            };
            state.set(next);
        }
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
