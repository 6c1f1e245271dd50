//! One request or direct call, as every step sees it.

use std::sync::Arc;

use tower_weir_core::Action;

use crate::policy::KeyPart;
use crate::{Caller, Decision, RequestHead};

/// What the limiter is asked to decide: a request, what code says in a [`Call`](crate::Call), or
/// both. Where both say something, the call's word stands.
#[derive(Clone, Copy)]
pub(crate) struct Attempt<'a> {
    pub(crate) action: Action,
    /// Whether a rule's `max_wait` applies.
    pub(crate) may_wait: bool,
    pub(crate) head: Option<RequestHead<'a>>,
    /// What layers further out decided about the same request.
    pub(crate) outer: Option<&'a Decision>,
    pub(crate) caller: Option<&'a Arc<Caller>>,
    pub(crate) parts: &'a [(KeyPart, String)],
    pub(crate) subject: Option<&'a str>,
    pub(crate) cost: Option<u64>,
}

impl<'a> Attempt<'a> {
    #[inline]
    pub(crate) fn of_request(action: Action, head: RequestHead<'a>) -> Self {
        let head = Some(head);
        Self {
            action,
            may_wait: false,
            head,
            outer: None,
            caller: None,
            parts: &[],
            subject: None,
            cost: None,
        }
    }

    /// Whether code has said whose counters it means, so that the request's credentials do not matter.
    pub(crate) fn names_its_caller(&self) -> bool {
        self.subject.is_some()
            || self.parts.iter().any(|(part, _)| matches!(part, KeyPart::Claim(_)))
    }

    #[inline]
    pub(crate) fn at_layer(action: Action, head: RequestHead<'a>) -> Self {
        Self { may_wait: true, outer: head.extensions().get(), ..Self::of_request(action, head) }
    }
}
