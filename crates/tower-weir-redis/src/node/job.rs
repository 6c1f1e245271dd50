//! A request that waits for its server.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tower_weir_core::Outcome;

use crate::failure::Failure;
use crate::request::Request;

/// Requests can share a call only if this is the same for them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    /// Always 0 outside a Cluster.
    pub(crate) slot: u16,
    pub(crate) asking: bool,
    /// Set while the slot is half moved, when a call can have only one key.
    pub(crate) only_key: Option<Bytes>,
}

pub(super) struct Job {
    pub(super) request: Arc<Request>,
    pub(super) timeout: Duration,
    pub(super) deadline: Instant,
    pub(super) route: Route,
    pub(super) reply: oneshot::Sender<Result<Outcome, Failure>>,
}

impl Job {
    pub(super) fn answer(self, answer: Result<Outcome, Failure>) {
        // A caller that has gone keeps its charge.
        let _ = self.reply.send(answer);
    }
}

pub(super) fn keys(jobs: &[Job]) -> impl Iterator<Item = &[u8]> + Clone {
    jobs.iter().flat_map(|job| &job.request.parts).map(|part| &part.key[..])
}
