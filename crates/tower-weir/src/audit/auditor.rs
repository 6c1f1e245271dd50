//! What the two ways to the sink share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{AuditEvent, ErasedSink, awaited, queued};
use crate::log::Occasional;
use crate::metrics;

const LONGEST_WRITE: Duration = Duration::from_secs(30);
const LONGEST_FLUSH: Duration = Duration::from_secs(5);

/// Each lane has a task only while it has events, so an idle limiter runs nothing.
pub(crate) struct Auditor {
    sink: Box<dyn ErasedSink>,
    pub(super) wait_limit: Duration,
    pub(super) queued: Mutex<queued::Lane>,
    pub(super) awaited: Mutex<awaited::Lane>,
    /// Cuts the queue's pause short.
    pub(super) hurry: Notify,
    /// Told whenever a lane's task ends.
    pub(super) idle: Notify,
    dropped: AtomicU64,
    failing: AtomicBool,
    drop_log: Occasional,
}

impl Auditor {
    pub(crate) fn new(sink: Box<dyn ErasedSink>, wait_limit: Duration) -> Arc<Self> {
        Arc::new(Self {
            sink,
            wait_limit,
            queued: Mutex::default(),
            awaited: Mutex::default(),
            hurry: Notify::new(),
            idle: Notify::new(),
            dropped: AtomicU64::new(0),
            failing: false.into(),
            drop_log: Occasional::default(),
        })
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// Returns whether everything was handed over in time.
    pub(crate) async fn flush(self: &Arc<Self>) -> bool {
        let drained = async {
            loop {
                let idle = self.idle.notified();
                if !self.start_queue() && !self.awaited.lock().draining {
                    return;
                }
                self.hurry.notify_one();
                let _ = tokio::time::timeout(Duration::from_millis(10), idle).await;
            }
        };
        tokio::time::timeout(LONGEST_FLUSH, drained).await.is_ok()
    }

    /// Returns whether the sink took the events. If not, they have been counted as dropped.
    pub(super) async fn deliver(&self, events: &[AuditEvent]) -> bool {
        // Counts them also if the sink panics or the runtime stops.
        struct Undelivered<'a>(&'a Auditor, u64);
        impl Drop for Undelivered<'_> {
            fn drop(&mut self) {
                self.0.count_dropped(self.1);
            }
        }
        let mut undelivered = Undelivered(self, events.iter().map(|event| event.count).sum());
        let written = tokio::time::timeout(LONGEST_WRITE, self.sink.write_boxed(events)).await;
        let failure = written.unwrap_or_else(|_| Err("it took over 30 seconds".into())).err();
        match (&failure, self.failing.swap(failure.is_some(), Relaxed)) {
            (Some(cause), false) => {
                tracing::error!(%cause, "the audit sink is failing, and events are being dropped")
            }
            (None, true) => tracing::info!("the audit sink works again"),
            _ => {}
        }
        if failure.is_none() {
            undelivered.1 = 0;
        }
        failure.is_none()
    }

    pub(super) fn count_dropped(&self, count: u64) {
        if count > 0 {
            self.dropped.fetch_add(count, Relaxed);
            metrics::audit_dropped(count);
        }
    }

    /// Drops events that never reached the sink.
    pub(super) fn drop_unsent(&self, count: u64, cause: &str) {
        self.count_dropped(count);
        if count > 0 && self.drop_log.is_due() {
            tracing::error!(cause, "audit events are being dropped");
        }
    }
}
