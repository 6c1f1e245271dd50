//! The way in: from a request to a decision.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower_service::Service;
use tower_weir_core::Action;
use tracing::field::{Empty, display};
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, Span};

use super::future::{BodyHandling, Decided};
use super::{Placement, ResponseBody, ResponseFuture};
use crate::attempt::Attempt;
use crate::limiter::{CompiledPolicy, Progress};
use crate::matching::Matches;
use crate::{BoxFuture, Decision, RequestHead};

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
        let policy = in_force.get();
        let next = decide(policy, RequestHead::from(&request), placement.rule.as_deref());
        match next {
            Next::Pass => ResponseFuture::untouched(inner.call(request)),
            Next::Admit(decision) => ResponseFuture::admitted(inner, request, decision),
            Next::Conclude(rest) => {
                let (parts, body) = request.into_parts();
                let decided = rest.finish(policy.clone(), parts, body_handling.is_some());
                // The instance that was polled ready is the one to call, so the clone stays behind.
                let clone = inner.clone();
                ResponseFuture::deciding(
                    decided,
                    std::mem::replace(inner, clone),
                    body,
                    body_handling,
                )
            }
        }
    }
}

enum Next {
    /// No rule applies.
    Pass,
    Admit(Decision),
    /// The request is refused, or its decision has to wait.
    Conclude(Unfinished),
}

struct Unfinished {
    matches: Matches,
    progress: Progress,
    span: Option<Span>,
}

/// All that can be done at once. It is not generic, so it is compiled once for all services.
fn decide(policy: &CompiledPolicy, head: RequestHead<'_>, attached: Option<&str>) -> Next {
    let mut matches = policy.matches(&head, attached);
    if matches.is_empty() {
        return Next::Pass;
    }
    let attempt = Attempt::at_layer(Action::Charge, head);
    if let Some(outer) = attempt.outer {
        matches = policy.not_met_in(outer, &matches);
        if matches.is_empty() {
            return Next::Pass;
        }
    }
    // Even a span that is switched off costs a tenth of a decision, so the level is checked first.
    let span = (LevelFilter::current() >= LevelFilter::DEBUG).then(new_span).flatten();
    let entered = span.as_ref().map(Span::enter);
    let progress = policy.start(&attempt, &matches);
    drop(entered);
    match progress {
        Progress::Decided(decision) if decision.is_allowed() => {
            span.inspect(|span| record(span, &decision));
            Next::Admit(decision)
        }
        progress => Next::Conclude(Unfinished { matches, progress, span }),
    }
}

impl Unfinished {
    fn finish(
        self,
        policy: Arc<CompiledPolicy>,
        parts: http::request::Parts,
        reads_bodies: bool,
    ) -> BoxFuture<'static, Decided> {
        let Self { matches, progress, span } = self;
        let is_traced = span.is_some();
        let decided = async move {
            let head = RequestHead::from(&parts);
            let attempt = Attempt::at_layer(Action::Charge, head);
            let decision = policy.finish(&attempt, &matches, progress).await;
            if is_traced {
                record(&Span::current(), &decision);
            }
            let refusal = crate::respond::refuse(&decision, &head, policy.wiring.renderer.as_ref());
            if refusal.is_some() && !reads_bodies && parts.version < http::Version::HTTP_2 {
                policy.reporter.setup.observe_unread_body(&head);
            }
            Decided { parts, decision, refusal: refusal.map(Box::new) }
        };
        match span {
            Some(span) => Box::pin(decided.instrument(span)),
            None => Box::pin(decided),
        }
    }
}

#[cold]
fn new_span() -> Option<Span> {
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
