//! A store's answer, which costs no allocation when it is there at once.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{Outcome, StoreError, StoreErrorKind};

type Answer = Result<Outcome, StoreError>;

/// The future that [`Store::apply`](super::Store::apply) returns.
#[must_use = "a store may do nothing until its reply is awaited"]
pub struct Reply(Kind);

enum Kind {
    Ready(Option<Answer>),
    Pending(Pin<Box<dyn Future<Output = Answer> + Send>>),
}

impl Reply {
    /// An answer that is already known.
    #[inline]
    pub fn ready(answer: Result<Outcome, StoreError>) -> Self {
        Self(Kind::Ready(Some(answer)))
    }

    /// An answer that will come.
    pub fn pending(
        answer: impl Future<Output = Result<Outcome, StoreError>> + Send + 'static,
    ) -> Self {
        Self(Kind::Pending(Box::pin(answer)))
    }

    /// Takes the answer if it was known from the start. Awaiting the reply after that gives
    /// an error.
    #[inline]
    pub fn take_ready(&mut self) -> Option<Result<Outcome, StoreError>> {
        match &mut self.0 {
            Kind::Ready(answer) => answer.take(),
            Kind::Pending(_) => None,
        }
    }
}

impl Future for Reply {
    type Output = Result<Outcome, StoreError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Answer> {
        match &mut self.0 {
            Kind::Ready(answer) => Poll::Ready(answer.take().unwrap_or_else(|| {
                Err(StoreError::new(
                    StoreErrorKind::Unsupported,
                    "the answer has been taken already",
                ))
            })),
            Kind::Pending(answer) => answer.as_mut().poll(context),
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").finish_non_exhaustive()
    }
}
