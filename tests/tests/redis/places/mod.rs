//! Places in flight as leases. Stores on a fake clock still renew every five real seconds.

mod faults;
mod leases;
mod stored;

use std::time::Duration;

use tower_weir::RedisStore;
use tower_weir::policy::Limit;
use tower_weir::store::{Action, Entry, Operation, Place, Reply, Scope, Store};

/// Time for a renewal to come, on a busy machine.
const A_RENEWAL: Duration = Duration::from_secs(12);

/// One subject under one rule, whose first limit is in flight.
struct Streams {
    scope: Scope,
    subject: String,
    limits: Vec<Limit>,
    timeout: Duration,
}

impl Streams {
    fn new(subject: &str, limits: &[&str]) -> Self {
        Self {
            scope: Scope::new("weir", "chat"),
            subject: subject.to_owned(),
            limits: limits.iter().map(|limit| limit.parse().unwrap()).collect(),
            timeout: Duration::from_secs(20),
        }
    }

    fn send(&self, store: &RedisStore, action: Action, place: Option<Place>) -> Reply {
        let entries = [Entry::new(&self.scope, &self.subject, &self.limits).with_place(place)];
        store.apply(&Operation::new(action, &entries).with_timeout(self.timeout))
    }

    /// The place, if the request is admitted.
    async fn open(&self, store: &RedisStore) -> Option<Place> {
        let place = Some(Place::new());
        let outcome = self.send(store, Action::Charge, place).await.unwrap();
        place.filter(|_| outcome.is_admitted())
    }

    async fn close(&self, store: &RedisStore, place: Place) {
        self.send(store, Action::Release, Some(place)).await.unwrap();
    }

    /// The usage of each limit, or nothing if Redis does not answer.
    async fn usage(&self, store: &RedisStore) -> Vec<u64> {
        let Ok(seen) = self.send(store, Action::Peek, None).await else { return Vec::new() };
        seen.verdicts()[0].usages().iter().map(|usage| usage.used()).collect()
    }

    async fn comes_to(&self, store: &RedisStore, places: u64, within: Duration) {
        let is_so = async || self.usage(store).await.first() == Some(&places);
        weir_tests::within_async(within, &format!("{places} places are in use"), is_so).await;
    }

    fn key(&self) -> String {
        crate::support::key(&self.subject, "chat~p")
    }
}
