//! The way in: from a request to a decision.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower_service::Service;
use tower_weir_core::Action;
use tracing::field::{Empty, display};
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, Span};

use super::future::Ruling;
use super::{Placement, ResponseBody, ResponseFuture};
use crate::identity::Input;
use crate::limiter::{Active, Admitted, Step};
use crate::matching::Matches;
use crate::{BoxFuture, Decision, RequestHead, response};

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
    fn call(&mut self, mut request: Request<ReqBody>) -> Self::Future {
        let Self { inner, placement } = self;
        let mut reader = placement.limiter.0.active.reader();
        let active = reader.get();
        let head = RequestHead::from(&request);
        let mut matches = active.select(&head, placement.rule.as_deref());
        let earlier = if matches.is_empty() { None } else { request.extensions().get() };
        if let Some(earlier) = earlier {
            matches.retain(|found| !active.has_met(found, earlier));
        }
        if matches.is_empty() {
            return ResponseFuture::untouched(inner.call(request));
        }
        let span = may_trace().then(span).flatten();

        if let ([found], None, None) = (&matches[..], earlier, &span)
            && let Some(usual) = active.usual(&head, *found)
            && let Some(Admitted(receipt)) = usual.admit(request.extensions_mut())
        {
            return match receipt {
                Some(receipt) => ResponseFuture::with_receipt(inner.call(request), receipt),
                None => ResponseFuture::untouched(inner.call(request)),
            };
        }
        Self::decide(inner, active, request, matches, span)
    }
}

impl<S: Clone> RateLimit<S> {
    /// The general way. It is kept apart, since its large frame would slow every other request.
    #[inline(never)]
    fn decide<B>(
        inner: &mut S,
        active: &Arc<Active>,
        request: Request<B>,
        matches: Matches,
        span: Option<Span>,
    ) -> ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        let (head, earlier) = (RequestHead::from(&request), request.extensions().get());
        let entered = span.as_ref().map(Span::enter);
        let mut decision = earlier.map(Decision::inherited).unwrap_or_default();
        let mut step = active.start(&Input::of(head, &matches), Action::Charge, &mut decision);
        drop(entered);
        if let Step::Nothing = step {
            span.inspect(|span| record(span, &decision));
            return ResponseFuture::admitted(inner, request, decision);
        }

        let (active, (parts, body), is_traced) =
            (Arc::clone(active), request.into_parts(), span.is_some());
        let rest = async move {
            let input = Input::of(RequestHead::from(&parts), &matches);
            active.finish(&mut step, &input, Action::Charge, &mut decision).await;
            if is_traced {
                record(&Span::current(), &decision);
            }
            match response::refuse(
                &decision,
                &RequestHead::from(&parts),
                active.parts.renderer.as_ref(),
            ) {
                Some(refusal) => Ruling::Refuse(refusal, decision),
                None => Ruling::Admit(parts, decision),
            }
        };
        let ruling: BoxFuture<'static, Ruling> = match span {
            Some(span) => Box::pin(rest.instrument(span)),
            None => Box::pin(rest),
        };
        // The instance that was polled ready is the one to call, so the clone stays behind.
        let clone = inner.clone();
        ResponseFuture::deciding(ruling, std::mem::replace(inner, clone), body)
    }
}

/// Even a span that is switched off costs a tenth of a decision, so the level is checked first.
#[inline]
fn may_trace() -> bool {
    LevelFilter::current() >= LevelFilter::DEBUG
}

#[cold]
fn span() -> Option<Span> {
    Some(tracing::debug_span!("rate_limit", outcome = Empty, rule = Empty))
        .filter(|span| !span.is_disabled())
}

#[cold]
fn record(span: &Span, decision: &Decision) {
    match decision.refusal() {
        Some(refusal) => {
            span.record("outcome", display(refusal.reason())).record("rule", refusal.rule())
        }
        None => span
            .record("outcome", display("allowed"))
            .record("rule", decision.tightest().map(|limit| limit.rule())),
    };
}
