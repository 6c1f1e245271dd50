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
use super::after::{self, GivenBack, Settlement};
use crate::decision::Receipt;
use crate::{BoxFuture, Decision};

pub(super) enum Ruling {
    Admit(Parts, Decision),
    Refuse(Response<Bytes>, Decision),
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
        Deciding { ruling: BoxFuture<'static, Ruling>, waiting: Option<(S, B)> },
        Passing { #[pin] future: F },
        // The short cut has decided, and the response is to get headers.
        Stamping { #[pin] future: F, receipt: Receipt },
        // The response has need of the decision.
        Calling { #[pin] future: F, decision: Decision },
        // Carrying out `refund_on` and `reset_on`, so that the caller's next request sees them.
        Settling { decision: BoxFuture<'static, Decision>, response: Option<R> },
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(super) fn untouched(future: S::Future) -> Self {
        Self { state: State::Passing { future } }
    }

    #[inline(always)]
    pub(super) fn admitted(inner: &mut S, mut request: Request<B>, decision: Decision) -> Self {
        if !after::needs(&decision) {
            request.extensions_mut().insert(decision);
            return Self::untouched(inner.call(request));
        }
        request.extensions_mut().insert(decision.clone());
        Self { state: State::Calling { future: inner.call(request), decision } }
    }

    #[inline(always)]
    pub(super) fn with_receipt(future: S::Future, receipt: Receipt) -> Self {
        Self { state: State::Stamping { future, receipt } }
    }

    pub(super) fn deciding(ruling: BoxFuture<'static, Ruling>, inner: S, body: B) -> Self {
        Self { state: State::Deciding { ruling, waiting: Some((inner, body)) } }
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
                Projected::Deciding { ruling, waiting } => {
                    match (ready!(ruling.as_mut().poll(context)), waiting.take()) {
                        (Ruling::Admit(parts, decision), Some((mut inner, body))) => {
                            Self::admitted(&mut inner, Request::from_parts(parts, body), decision)
                                .state
                        }
                        (Ruling::Refuse(mut response, decision), _) => {
                            response.extensions_mut().insert(GivenBack);
                            response.extensions_mut().insert(decision);
                            return Poll::Ready(Ok(response.map(ResponseBody::refusal)));
                        }
                        (Ruling::Admit(..), None) => return Poll::Pending,
                    }
                }
                Projected::Passing { future } => {
                    return future
                        .poll(context)
                        .map_ok(|response| response.map(ResponseBody::inner));
                }
                Projected::Stamping { future, receipt } => {
                    let mut response = ready!(future.poll(context))?.map(ResponseBody::inner);
                    after::stamp(receipt, &mut response);
                    return Poll::Ready(Ok(response));
                }
                Projected::Calling { future, decision } => {
                    let mut response = ready!(future.poll(context))?;
                    match after::settlement(decision, &response) {
                        Settlement::Now(status) => State::Settling {
                            decision: Box::pin(after::settle(mem::take(decision), status)),
                            response: Some(response),
                        },
                        Settlement::Never => {
                            after::decorate(decision, &mut response);
                            return Poll::Ready(Ok(response.map(ResponseBody::inner)));
                        }
                        Settlement::AtTrailers => {
                            after::decorate(decision, &mut response);
                            let settling = |body| ResponseBody::settling(body, mem::take(decision));
                            return Poll::Ready(Ok(response.map(settling)));
                        }
                    }
                }
                Projected::Settling { decision, response } => {
                    let decision = ready!(decision.as_mut().poll(context));
                    let Some(mut response) = response.take() else { return Poll::Pending };
                    after::decorate(&decision, &mut response);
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
