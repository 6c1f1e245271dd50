//! What one connection has learnt of the keys that may share a call.
//!
//! Nothing is carried over to the next connection, which may lead to other servers.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::job::{self, Job};
use crate::connection::Connection;
use crate::failure::Failure;
use crate::key;
use crate::sharing::{self, Sharing};

const SURVEY_AGAIN_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Grouping {
    known: Mutex<Option<Sharing>>,
    /// Held during a survey, so that later rounds keep their order. It holds when the last one failed.
    turn: tokio::sync::Mutex<Option<Instant>>,
    routes_by_key: bool,
}

impl Grouping {
    pub(super) fn new(known: Option<Sharing>, routes_by_key: bool) -> Self {
        Self { known: Mutex::new(known), turn: tokio::sync::Mutex::default(), routes_by_key }
    }

    pub(super) fn known(&self) -> Option<Sharing> {
        *self.known.lock()
    }

    /// How to group these jobs, unless that takes a survey. An app whose requests come one at a
    /// time, each with one key, never needs one.
    pub(super) fn for_jobs(&self, jobs: &[Job]) -> Option<Sharing> {
        let _no_survey_is_ahead = self.turn.try_lock().ok()?;
        let has_one_key = || Sharing::that_parts(&job::keys(jobs)).is_none();
        self.known().or_else(|| has_one_key().then_some(Sharing::OneKey))
    }

    /// While the server refuses the survey, each key goes alone, which is always right.
    pub(super) async fn survey(
        &self,
        connection: &Connection,
        key: &[u8],
    ) -> Result<Sharing, Failure> {
        let mut failed = self.turn.lock().await;
        if self.known().is_none() && failed.is_none_or(|at| at.elapsed() >= SURVEY_AGAIN_AFTER) {
            match sharing::survey(connection, key::namespace(key), self.routes_by_key).await {
                Ok(sharing) => {
                    tracing::debug!(server = %connection.address(), ?sharing, "what one call to Redis may hold");
                    self.narrow(sharing);
                }
                Err(cause @ Failure::Refusal(_)) => {
                    // Any other refusal meets the requests too, and is logged for them.
                    if failed.replace(Instant::now()).is_none() && cause.is_lack_of_permission() {
                        tracing::warn!(server = %connection.address(), %cause, "each key takes a call of its own, since Redis refused a trial of several");
                    }
                }
                Err(failure) => return Err(failure.outside_a_cluster()),
            }
        }
        Ok(self.known().unwrap_or(Sharing::OneKey))
    }

    pub(super) fn narrow(&self, sharing: Sharing) {
        let mut known = self.known.lock();
        *known = Some(known.map_or(sharing, |known| known.min(sharing)));
    }
}
