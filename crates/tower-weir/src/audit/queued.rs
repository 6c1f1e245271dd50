//! The usual way to the sink: a bounded queue that never makes a request wait.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use super::{AuditEvent, Auditor, Denial};

const CAPACITY: usize = 16_384;
/// So many denials between two writes are a flood, in which like ones merge.
const FLOOD: u64 = 64;
/// The pause between writes. It is what bounds the volume when the sink is fast.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Lane {
    events: Vec<AuditEvent>,
    /// By the hash of a likeness, the position of an event that has it.
    like: HashMap<u64, usize>,
    /// Denials since the last write, and in that write.
    denials: u64,
    last_denials: u64,
    draining: bool,
}

impl Auditor {
    pub(crate) fn enqueue(self: &Arc<Self>, denial: &Denial<'_>) {
        let mut guard = self.queued.lock();
        let lane = &mut *guard;
        lane.denials += 1;
        let hash = lane.like.hasher().hash_one(denial.likeness());
        let is_flood = lane.denials.max(lane.last_denials) > FLOOD;
        match lane
            .like
            .get(&hash)
            .copied()
            .filter(|position| is_flood && denial.is_like(&lane.events[*position]))
        {
            Some(position) => lane.events[position].count += 1,
            None if lane.events.len() < CAPACITY => {
                lane.like.insert(hash, lane.events.len());
                lane.events.push(denial.to_event());
            }
            None => {
                drop(guard);
                self.hurry.notify_one();
                return self.drop_unsent(1, "the queue is full; the sink is too slow");
            }
        }
        let (draining, filling) = (lane.draining, lane.events.len() == CAPACITY / 2);
        drop(guard);
        if filling {
            self.hurry.notify_one();
        }
        if !draining {
            self.start_queue();
        }
    }

    /// Starts the task if there are events and it is not running. Returns whether it runs.
    pub(super) fn start_queue(self: &Arc<Self>) -> bool {
        let mut lane = self.queued.lock();
        if lane.draining || lane.events.is_empty() {
            return lane.draining;
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return false };
        lane.draining = true;
        drop(lane);
        runtime.spawn(Drain { auditor: self.clone(), finished: false }.run());
        true
    }
}

struct Drain {
    auditor: Arc<Auditor>,
    finished: bool,
}

impl Drain {
    async fn run(mut self) {
        while let Some(events) = self.take() {
            self.auditor.deliver(&events).await;
            let _ = tokio::time::timeout(PAUSE, self.auditor.hurry.notified()).await;
        }
    }

    fn take(&mut self) -> Option<Vec<AuditEvent>> {
        let mut lane = self.auditor.queued.lock();
        self.finished = lane.events.is_empty();
        let next = Lane { last_denials: lane.denials, draining: !self.finished, ..Lane::default() };
        Some(std::mem::replace(&mut *lane, next).events).filter(|_| !self.finished)
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        if !self.finished {
            let events = std::mem::take(&mut *self.auditor.queued.lock()).events;
            let cause =
                "the runtime stopped or the sink panicked; await `Limiter::flush` at shutdown";
            self.auditor.drop_unsent(events.iter().map(|event| event.count).sum(), cause);
        }
        self.auditor.idle.notify_waiters();
    }
}
