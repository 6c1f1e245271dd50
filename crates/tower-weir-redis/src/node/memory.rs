//! What a node knows beyond one connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use tower_weir_core::Timestamp;

use super::job::Job;
use crate::request::Request;

const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
/// How long the reading of the shard whose clock is furthest ahead stands for all.
const READING_LASTS: Duration = Duration::from_secs(10);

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
    evicting_policy: Option<String>,
    needs_key: bool,
    /// Whether some round has needed to know which keys may share a call.
    has_surveyed: bool,
}

impl Known {
    fn on_server_clock(&self, instant: Instant) -> Option<Timestamp> {
        let (reading, sent) = self.clock?;
        let later = u64::try_from((instant - sent).as_micros()).ok()?;
        Some(Timestamp::from_micros(reading.as_micros().saturating_add(later)))
    }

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

    /// Each server behind a proxy has its own clock. A deadline goes by the one that is furthest
    /// ahead, or that server would find every call too late.
    pub(super) fn note_answer(&self, reading: Timestamp, sent: Instant, has_shards: bool) {
        let mut known = self.0.lock();
        known.answered = true;
        let is_outrun = has_shards
            && known.clock.is_some_and(|(_, taken)| sent - taken < READING_LASTS)
            && known.on_server_clock(sent) > Some(reading);
        if !is_outrun {
            known.clock = Some((reading, sent));
        }
    }

    /// Lets the script refuse a call that sat in a socket while Redis was frozen. It errs late, by
    /// the time a call takes to arrive.
    pub(super) fn on_server_clock(&self, instant: Instant) -> Option<Timestamp> {
        self.0.lock().on_server_clock(instant)
    }

    pub(super) fn has_checked_eviction(&self) -> bool {
        self.0.lock().checked_eviction
    }

    pub(super) fn note_eviction_check(&self, evicting_policy: Option<String>) {
        let mut known = self.0.lock();
        (known.checked_eviction, known.evicting_policy) = (true, evicting_policy);
    }

    pub(super) fn evicting_policy(&self) -> Option<String> {
        self.0.lock().evicting_policy.clone()
    }

    pub(super) fn needs_key(&self) -> bool {
        self.0.lock().needs_key
    }

    pub(super) fn note_need_of_key(&self) {
        self.0.lock().needs_key = true;
    }

    pub(super) fn has_surveyed(&self) -> bool {
        self.0.lock().has_surveyed
    }

    pub(super) fn note_survey(&self) {
        self.0.lock().has_surveyed = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_goes_by_the_shard_whose_clock_is_ahead() {
        let (memory, start) = (Memory::default(), Instant::now());
        let second = |number: u64| Timestamp::from_micros(number * 1_000_000);
        memory.note_answer(second(130), start, true);
        memory.note_answer(second(100), start, true);
        assert_eq!(memory.on_server_clock(start), Some(second(130)));

        // Its clock has been put right since.
        memory.note_answer(second(110), start + READING_LASTS, true);
        assert_eq!(memory.on_server_clock(start + READING_LASTS), Some(second(110)));
    }
}
