//! The way out: from a decision to a response.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;
use tower_weir_core::Action;

use super::ResponseBody;
use crate::decision::Item;
use crate::{BoxFuture, Decision, response};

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
        // The decision is kept only if the response has need of it.
        Calling { #[pin] future: F, decision: Option<Decision> },
        // Carrying out `refund_on` and `reset_on`, so that the caller's next request sees them.
        Settling { decision: BoxFuture<'static, Decision>, response: Option<R> },
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(super) fn untouched(future: S::Future) -> Self {
        Self { state: State::Calling { future, decision: None } }
    }

    #[inline]
    pub(super) fn admitted(inner: &mut S, mut request: Request<B>, decision: Decision) -> Self {
        let settles =
            |item: &Item| !item.rule().refund_on.is_empty() || !item.rule().reset_on.is_empty();
        let needed = decision.has_headers()
            || decision.items.iter().any(|item| item.inherited || settles(item));
        let kept = needed.then(|| decision.clone());
        request.extensions_mut().insert(decision);
        Self { state: State::Calling { future: inner.call(request), decision: kept } }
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
                Projected::Calling { future, decision: kept } => {
                    let mut response = ready!(future.poll(context))?;
                    if let Some(decision) = kept.take_if(|own| settles_later(own, &response)) {
                        decorate(&decision, &mut response);
                        let response = response.map(|body| ResponseBody::settling(body, decision));
                        return Poll::Ready(Ok(response));
                    }
                    match kept.take_if(|decision| has_to_settle(decision, &response)) {
                        Some(decision) => State::Settling {
                            decision: Box::pin(settle(decision, response::status_of(&response))),
                            response: Some(response),
                        },
                        None => {
                            kept.as_ref().inspect(|decision| decorate(decision, &mut response));
                            return Poll::Ready(Ok(response.map(ResponseBody::inner)));
                        }
                    }
                }
                Projected::Settling { decision, response } => {
                    let decision = ready!(decision.as_mut().poll(context));
                    let Some(mut response) = response.take() else { return Poll::Pending };
                    decorate(&decision, &mut response);
                    return Poll::Ready(Ok(response.map(ResponseBody::inner)));
                }
            };
            state.set(next);
        }
    }
}

/// Marks a layer's refusal. That layer has given back what those around it charged.
#[derive(Clone, Copy)]
struct GivenBack;

#[inline]
fn may_settle(item: &Item) -> bool {
    !item.rule().refund_on.is_empty() || !item.rule().reset_on.is_empty()
}

#[inline]
fn settles_later<B>(decision: &Decision, response: &Response<B>) -> bool {
    decision.own_items().any(may_settle) && response::has_status_in_trailers(response)
}

#[inline]
fn has_to_settle<B>(decision: &Decision, response: &Response<B>) -> bool {
    decision
        .own_items()
        .filter(|item| may_settle(item))
        .any(|item| settlement(item, response::status_of(response)).is_some())
        && response.extensions().get::<GivenBack>().is_none()
}

fn settlement(item: &Item, status: u16) -> Option<Action> {
    let choices =
        [(&item.rule().refund_on, Action::Refund), (&item.rule().reset_on, Action::Clear)];
    choices
        .into_iter()
        .find(|(statuses, _)| !item.inherited && statuses.contains(status))
        .map(|(_, action)| action)
}

pub(super) async fn settle(mut decision: Decision, status: u16) -> Decision {
    decision.undo(|item| settlement(item, status)).await;
    decision
}

/// Writes the headers, together with those of any decision made further in.
#[inline]
fn decorate<B>(decision: &Decision, response: &mut Response<B>) {
    let is_nested = decision.items.iter().any(|item| item.inherited);
    let Some(mut merged) = response
        .extensions_mut()
        .remove::<Decision>()
        .or_else(|| is_nested.then(|| decision.clone()))
    else {
        return decision.write_headers(response.headers_mut());
    };
    let given_back = response.extensions().get::<GivenBack>().is_some();
    for item in &decision.items {
        match merged.items.iter_mut().find(|inner| inner.quota.rule.is_same(&item.quota.rule)) {
            // This layer may have settled its own since the inner one copied it.
            Some(inner) if inner.inherited && !item.inherited && !given_back => {
                *inner = item.clone()
            }
            Some(_) => {}
            None => merged.items.push(item.clone()),
        }
    }
    merged.write_headers(response.headers_mut());
    response.extensions_mut().insert(merged);
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
