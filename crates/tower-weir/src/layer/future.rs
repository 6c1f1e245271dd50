//! The way out: from a decision to a response.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use bytes::Bytes;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::ResponseBody;
use super::deciding::{Decided, Pending};
use crate::settle::{self, EndOfBody, Settlement};
use crate::{BoxFuture, Decision, InFlight, Limiter, respond};

type DecidedWithBody<B> = BoxFuture<'static, (Decided, B)>;

/// What the body-aware layer does with a body of type `B`.
pub(super) struct BodyHandling<B> {
    /// Reads it for a rule's key, then decides.
    pub(super) buffer: fn(Request<B>, Box<Pending>, &Limiter) -> DecidedWithBody<B>,
    /// Reads and drops it. The refusal is given back once it may leave.
    pub(super) discard: fn(Request<B>, Response<Bytes>) -> BoxFuture<'static, Response<Bytes>>,
}

impl<B> Copy for BodyHandling<B> {}

impl<B> Clone for BodyHandling<B> {
    fn clone(&self) -> Self {
        *self
    }
}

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
        // Reading the body, which a rule counts by, and then deciding.
        Reading { decided: DecidedWithBody<B>, inner: Option<S>, body_handling: BodyHandling<B> },
        Deciding {
            decided: BoxFuture<'static, Decided>,
            waiting: Option<(S, B)>,
            body_handling: Option<BodyHandling<B>>,
        },
        // Reading and dropping the body of a refused request.
        Refusing { refusal: BoxFuture<'static, Response<Bytes>> },
        // The inner service is at work, and its response will be left as it is.
        Passing { #[pin] future: F },
        // The same, but the response gets headers, settles the charge or keeps places.
        Calling { #[pin] future: F, decision: Decision, places: Option<InFlight> },
        // Carrying out `refund_on` and `reset_on`, so that the caller's next request sees them.
        Settling {
            decision: BoxFuture<'static, Decision>,
            response: Option<Box<R>>,
            places: Option<InFlight>,
        },
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(super) fn untouched(future: S::Future) -> Self {
        Self { state: State::Passing { future } }
    }

    #[inline]
    pub(super) fn admitted(inner: &mut S, mut request: Request<B>, decision: Decision) -> Self {
        let places = decision.take_own_place();
        if !respond::has_headers(&decision) && !settle::is_possible(&decision) && places.is_none() {
            request.extensions_mut().insert(decision);
            return Self::untouched(inner.call(request));
        }
        request.extensions_mut().insert(decision.clone());
        Self { state: State::Calling { future: inner.call(request), decision, places } }
    }

    pub(super) fn reading(
        decided: DecidedWithBody<B>,
        inner: S,
        body_handling: BodyHandling<B>,
    ) -> Self {
        Self { state: State::Reading { decided, inner: Some(inner), body_handling } }
    }

    /// Admits or refuses a request that had to wait.
    fn decided(decided: Decided, mut inner: S, body: B, handling: Option<BodyHandling<B>>) -> Self {
        let request = Request::from_parts(decided.parts, body);
        let refusal = match (decided.refusal, handling) {
            (None, _) => return Self::admitted(&mut inner, request, decided.decision),
            (Some(refusal), Some(handling)) => (handling.discard)(request, *refusal),
            (Some(refusal), None) => Box::pin(std::future::ready(*refusal)),
        };
        Self { state: State::Refusing { refusal } }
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
                Projected::Reading { decided, inner, body_handling } => {
                    let (decided, body) = ready!(decided.as_mut().poll(context));
                    let Some(inner) = inner.take() else { return Poll::Pending };
                    Self::decided(decided, inner, body, Some(*body_handling)).state
                }
                Projected::Deciding { decided, waiting, body_handling } => {
                    let decided = ready!(decided.as_mut().poll(context));
                    let Some((inner, body)) = waiting.take() else { return Poll::Pending };
                    Self::decided(decided, inner, body, *body_handling).state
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
                Projected::Calling { future, decision, places } => {
                    let (result, places) = (ready!(future.poll(context)), places.take());
                    let mut response = result?;
                    match settle::when(decision, &response) {
                        Settlement::Now(status) => State::Settling {
                            decision: Box::pin(settle::by_status(mem::take(decision), status)),
                            response: Some(Box::new(response)),
                            places,
                        },
                        later => {
                            respond::decorate(decision, &mut response);
                            let is_open = matches!(later, Settlement::AtTrailers);
                            let end = EndOfBody::new(is_open.then(|| mem::take(decision)), places);
                            return Poll::Ready(Ok(
                                response.map(|it| ResponseBody::ending(it, end))
                            ));
                        }
                    }
                }
                Projected::Settling { decision, response, places } => {
                    let decision = ready!(decision.as_mut().poll(context));
                    let Some(mut response) = response.take() else { return Poll::Pending };
                    respond::decorate(&decision, &mut response);
                    let end = EndOfBody::new(None, places.take());
                    return Poll::Ready(Ok(response.map(|body| ResponseBody::ending(body, end))));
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
