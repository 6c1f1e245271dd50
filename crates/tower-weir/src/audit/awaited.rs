//! The way to the sink for `wait: true`. Events that arrive during one write share the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::oneshot;

use super::{AuditEvent, Auditor};

const CAPACITY: usize = 16_384;

#[derive(Default)]
pub(super) struct Lane {
    waiters: Vec<Waiter>,
    pub(super) draining: bool,
}

/// An event that must reach the sink, or else the error log.
struct Owed {
    event: AuditEvent,
    settled: AtomicBool,
}

impl Owed {
    fn log(&self) {
        if !self.settled.swap(true, Relaxed) {
            tracing::error!(record = %self.event.to_json(), "an audit event could not be stored before its response");
        }
    }
}

/// Dropping it, however that comes about, logs an unsettled event and then lets the request go.
struct Waiter {
    owed: Arc<Owed>,
    _done: oneshot::Sender<()>,
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.owed.log();
    }
}

impl Auditor {
    pub(crate) async fn store(self: Arc<Self>, event: AuditEvent) {
        let owed = Arc::new(Owed { event, settled: false.into() });
        let (done, finished) = oneshot::channel();
        self.add(Waiter { owed: owed.clone(), _done: done });
        let _ = tokio::time::timeout(self.wait_limit, finished).await;
        owed.log();
    }

    fn add(self: &Arc<Self>, waiter: Waiter) {
        let mut lane = self.awaited.lock();
        if lane.waiters.len() >= CAPACITY {
            drop(lane);
            return self.count_dropped(1);
        }
        lane.waiters.push(waiter);
        if !std::mem::replace(&mut lane.draining, true) {
            drop(lane);
            tokio::spawn(Drain { auditor: self.clone(), finished: false }.run());
        }
    }
}

struct Drain {
    auditor: Arc<Auditor>,
    finished: bool,
}

impl Drain {
    async fn run(mut self) {
        while let Some(waiters) = self.take() {
            let events: Vec<_> = waiters.iter().map(|waiter| waiter.owed.event.clone()).collect();
            if self.auditor.deliver(&events).await {
                waiters.iter().for_each(|waiter| waiter.owed.settled.store(true, Relaxed));
            }
        }
    }

    fn take(&mut self) -> Option<Vec<Waiter>> {
        let mut lane = self.auditor.awaited.lock();
        self.finished = lane.waiters.is_empty();
        lane.draining = !self.finished;
        Some(std::mem::take(&mut lane.waiters)).filter(|_| !self.finished)
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        if !self.finished {
            let lane = std::mem::take(&mut *self.auditor.awaited.lock());
            self.auditor.count_dropped(lane.waiters.len() as u64);
        }
        self.auditor.idle.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::{Semaphore, mpsc};
    use tokio::task::JoinSet;

    use super::*;
    use crate::policy::Rule;
    use crate::{Call, Limiter, Policy};

    #[tokio::test]
    async fn a_full_lane_answers_at_once_and_counts_what_it_drops() {
        let (gate, (sizes, mut batches)) = (Arc::new(Semaphore::new(0)), mpsc::unbounded_channel());
        let stalled = gate.clone();
        let sink = move |events: Vec<AuditEvent>| {
            sizes.send(events.len()).unwrap();
            let stalled = stalled.clone();
            async move { Ok(stalled.acquire().await.map(drop)?) }
        };
        let policy = Policy::builder().rule(Rule::new("r").limit("0/hour").audit_wait(true));
        let limiter = Limiter::builder(policy.build().unwrap()).audit(sink);
        let limiter = limiter.audit_timeout(Duration::from_secs(30)).build().unwrap();
        let request = |_| {
            let limiter = limiter.clone();
            async move { limiter.check(&Call::new("r").with_subject("user:a")).await.unwrap() }
        };

        let mut requests: JoinSet<_> = (0..1).map(request).collect();
        assert_eq!(batches.recv().await, Some(1));
        (0..CAPACITY + 3).for_each(|n| drop(requests.spawn(request(n))));
        for _ in 0..3 {
            assert!(!requests.join_next().await.unwrap().unwrap().is_allowed());
        }
        assert!(requests.try_join_next().is_none(), "the others wait for the sink");
        assert_eq!(limiter.dropped_audit_events(), 3);

        gate.add_permits(1);
        requests.join_all().await;
        assert_eq!((batches.try_recv(), limiter.dropped_audit_events()), (Ok(CAPACITY), 3));
    }
}
