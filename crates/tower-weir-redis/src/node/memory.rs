//! What a node knows beyond one connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use tower_weir_core::Timestamp;

use super::Job;
use crate::request::Request;

const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const FIRST_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Memory(Mutex<Known>);

#[derive(Default)]
struct Known {
    longest_timeout: Option<Duration>,
    /// Of the latest round, and of any before it that have had no answer since.
    recent_timeout: Duration,
    answered: bool,
    recent: Option<Arc<Request>>,
    /// A reading of the server's clock, and when the call that took it was sent.
    clock: Option<(Timestamp, Instant)>,
    checked_eviction: bool,
}

impl Known {
    fn longest_patience(&self) -> Duration {
        self.longest_timeout.map_or(FIRST_PATIENCE, |timeout| timeout.max(LEAST_PATIENCE))
    }
}

impl Memory {
    pub(super) fn note_round(&self, jobs: &[Job]) {
        let Some(first) = jobs.first() else { return };
        let longest = jobs.iter().map(|job| job.timeout).max().unwrap_or_default();
        let mut known = self.0.lock();
        let answered = std::mem::take(&mut known.answered);
        known.recent_timeout = if answered { longest } else { longest.max(known.recent_timeout) };
        known.longest_timeout = known.longest_timeout.max(Some(longest));
        known.recent = Some(first.request.clone());
    }

    /// Keeps the probes' key current during an outage, which a change of namespace can end.
    pub(super) fn note_turned_away(&self, request: &Arc<Request>) {
        if let Some(mut known) = self.0.try_lock() {
            known.recent = Some(request.clone());
        }
    }

    /// A key for probes, since an ACL or a broken Cluster refuses only calls that have one.
    pub(super) fn recent_key(&self) -> Option<Bytes> {
        self.0.lock().recent.as_deref().map(Request::first_key)
    }

    /// How long a server may be silent before it is down: as long as any request has been ready to
    /// wait. Probes go by this, so that a hasty request can never keep a distant server down.
    pub(super) fn longest_patience(&self) -> Duration {
        self.0.lock().longest_patience()
    }

    /// The same for the requests of late, so that a shorter `store_timeout` takes effect. It stays
    /// at a second or more, since a retry has only what is left of its timeout.
    pub(super) fn patience(&self) -> Duration {
        let known = self.0.lock();
        known.longest_patience().min(known.recent_timeout.max(FIRST_PATIENCE))
    }

    pub(super) fn note_answer(&self, reading: Timestamp, sent: Instant) {
        let mut known = self.0.lock();
        (known.clock, known.answered) = (Some((reading, sent)), true);
    }

    /// Lets the script refuse a call that sat in a socket while Redis was frozen. It errs late, by
    /// the time a call takes to arrive.
    pub(super) fn on_server_clock(&self, instant: Instant) -> Option<Timestamp> {
        let (reading, sent) = self.0.lock().clock?;
        let later = u64::try_from((instant - sent).as_micros()).ok()?;
        Some(Timestamp::from_micros(reading.as_micros().saturating_add(later)))
    }

    pub(super) fn has_checked_eviction(&self) -> bool {
        self.0.lock().checked_eviction
    }

    pub(super) fn note_eviction_check(&self) {
        self.0.lock().checked_eviction = true;
    }
}
