//! A store that is a round trip away, on Tokio's paused clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tower_weir::MemoryStore;
use tower_weir::store::{
    Capability, Clock, FakeClock, Operation, Reply, Store, StoreError, StoreErrorKind, Timestamp,
};

/// It acts at once and answers later, and knows nothing of leases. Its clock starts at a whole hour.
#[derive(Debug)]
pub(crate) struct Distant {
    counters: MemoryStore,
    clock: FakeClock,
    started: Instant,
    round_trip: Duration,
    pub(crate) calls: AtomicU64,
    /// Operations still take effect, as when the link fails on the way back.
    pub(crate) loses_answers: AtomicBool,
}

impl Distant {
    pub(crate) fn new(round_trip: Duration) -> Arc<Self> {
        let clock = FakeClock::new();
        Arc::new(Self {
            counters: MemoryStore::builder().clock(clock.clone()).build(),
            clock,
            started: Instant::now(),
            round_trip,
            calls: 0.into(),
            loses_answers: false.into(),
        })
    }

    pub(crate) fn age(&self) -> Duration {
        self.started.elapsed()
    }
}

impl Store for Distant {
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        let start = FakeClock::new().now().as_micros();
        self.clock.set(Timestamp::from_micros(start + self.age().as_micros() as u64));
        self.calls.fetch_add(1, Relaxed);
        let reply = self.counters.apply(operation);
        if self.loses_answers.load(Relaxed) {
            return Reply::ready(Err(StoreError::new(StoreErrorKind::Unavailable, "no link")));
        }
        let way_back = sleep(self.round_trip);
        Reply::pending(async move {
            way_back.await;
            reply.await
        })
    }

    fn supports(&self, capability: Capability) -> bool {
        self.counters.supports(capability)
    }
}
