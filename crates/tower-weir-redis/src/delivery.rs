//! From a request's first attempt to its answer.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tower_weir_core::Outcome;

use crate::failure::Failure;
use crate::node::Pending;
use crate::request::Request;
use crate::router::Router;
use crate::{halves, spread};

/// A request that has been put in its node's queue, or has failed to be.
pub(crate) struct Delivery {
    first: Result<Pending, Failure>,
    deadline: Instant,
    timeout: Duration,
}

impl Delivery {
    /// Needs no runtime. Requests that start in turn reach their server in that order, unless they
    /// have to be split or sent elsewhere.
    #[inline]
    pub(crate) fn start(
        router: &Router,
        request: &Arc<Request>,
        deadline: Instant,
        timeout: Duration,
    ) -> Self {
        Self { first: router.enqueue(request, deadline, timeout), deadline, timeout }
    }

    /// Whether the request has failed with nothing sent.
    pub(crate) fn was_turned_away(&self) -> bool {
        self.first.as_ref().is_err_and(|failure| !can_go_on(failure))
    }

    #[inline]
    pub(crate) async fn finish(
        self,
        router: &Arc<Router>,
        request: &Arc<Request>,
    ) -> Result<Outcome, Failure> {
        let answer = match self.first {
            Ok(pending) => pending.await.unwrap_or_else(|_| Err(router.last_failure(request))),
            Err(failure) => Err(failure),
        };
        let must_split = match answer {
            Err(Failure::Split) => request.parts.len() > 1,
            Err(ref failure) if can_go_on(failure) => false,
            answer => return answer,
        };
        // Boxed, or every request would carry the size of what follows.
        Box::pin(persist(router, request, must_split, self.deadline, self.timeout)).await
    }
}

/// Whether nothing ran, and another way may work.
fn can_go_on(failure: &Failure) -> bool {
    matches!(failure, Failure::Redirect { .. } | Failure::Split | Failure::TryAgain)
}

/// Follows redirects, and splits the request if no one call can cover it.
async fn persist(
    router: &Arc<Router>,
    request: &Arc<Request>,
    must_split: bool,
    deadline: Instant,
    timeout: Duration,
) -> Result<Outcome, Failure> {
    if !must_split {
        match halves::submit(router, request, deadline).await {
            Err(Failure::Split) => {}
            answer => return answer,
        }
    }
    // A task of its own, so that charges are given back even if the caller has gone.
    let (router, request) = (router.clone(), request.clone());
    let task =
        tokio::spawn(async move { spread::submit(&router, &request, deadline, timeout).await });
    task.await.map_err(|_| Failure::shutting_down())?
}
