//! From a request's head to its decision. Nothing here is generic, so it is compiled only once.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Response, Version};
use tower_weir_core::Action;
use tracing::field::{Empty, display};
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, Span};

use crate::attempt::Attempt;
use crate::limiter::{CompiledPolicy, Progress};
use crate::matching::Matches;
use crate::{BoxFuture, BufferedBody, Decision, RequestHead, respond};

/// What the layer is to do with a request.
pub(super) enum Next {
    /// No rule applies.
    Pass,
    Admit(Decision),
    /// Await the decision, or the making of its refusal.
    Await(Box<Pending>),
    /// The same, once the body has been read.
    ReadBody(Box<Pending>),
}

/// A request that could not be admitted at once.
pub(super) struct Pending {
    policy: Arc<CompiledPolicy>,
    matches: Matches,
    progress: Progress,
    span: Option<Span>,
    is_body_aware: bool,
}

/// A request's head with its decision, and the response to it if that refuses.
pub(super) struct Decided {
    pub(super) parts: Parts,
    pub(super) decision: Decision,
    pub(super) refusal: Option<Box<Response<Bytes>>>,
}

/// Matches the request, and decides as much as takes no waiting.
pub(super) fn start(
    policy: &Arc<CompiledPolicy>,
    head: RequestHead<'_>,
    attached: Option<&str>,
    is_body_aware: bool,
) -> Next {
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
    // Even a span that is switched off has to be made and dropped, so the level is checked first.
    let span = (LevelFilter::current() >= LevelFilter::DEBUG).then(new_span).flatten();
    let pending = |matches, progress, span| {
        Box::new(Pending { policy: policy.clone(), matches, progress, span, is_body_aware })
    };
    if policy.needs_body(&matches) {
        if is_body_aware {
            return Next::ReadBody(pending(matches, Progress::not_started(), span));
        } else if head.extensions().get::<BufferedBody>().is_none() {
            policy.reporter.setup.observe_missing_body();
        }
    }
    let entered = span.as_ref().map(Span::enter);
    let progress = policy.start(&attempt, &matches);
    drop(entered);
    match progress {
        Progress::Decided(decision) if decision.is_allowed() => {
            span.inspect(|span| record(span, &decision));
            Next::Admit(decision)
        }
        progress => Next::Await(pending(matches, progress, span)),
    }
}

impl Pending {
    pub(super) fn finish(self, parts: Parts) -> BoxFuture<'static, Decided> {
        let Self { policy, matches, progress, span, is_body_aware } = self;
        let is_traced = span.is_some();
        let decided = async move {
            let head = RequestHead::from(&parts);
            let attempt = Attempt::at_layer(Action::Charge, head);
            let decision = policy.finish(&attempt, &matches, progress).await;
            if is_traced {
                record(&Span::current(), &decision);
            }
            let refusal = respond::refuse(&decision, &head, policy.wiring.renderer.as_ref());
            if refusal.is_some() && !is_body_aware && parts.version < Version::HTTP_2 {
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
