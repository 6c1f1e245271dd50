//! A limit on lookups that come to nothing, by address and in all.

use std::net::IpAddr;
use std::sync::Arc;

use tower_weir_core::{Action, Clock, Entry, Limit, MemoryStore, Operation, Outcome, Scope, Store};

pub(super) struct Guesses {
    store: MemoryStore,
    scope: Scope,
    each: Vec<Limit>,
    pool: Vec<Limit>,
}

impl Guesses {
    pub(super) fn new(clock: Arc<dyn Clock>) -> Self {
        let limit = |text: &str| text.parse().into_iter().collect();
        let store = MemoryStore::builder().capacity(10_000).clock(clock).build();
        Self { store, scope: Scope::new("", ""), each: limit("20/10s"), pool: limit("100/second") }
    }

    pub(super) fn guesser(ip: Option<IpAddr>) -> String {
        match ip {
            Some(IpAddr::V6(v6)) => format!("{:x}", v6.to_bits() >> 72),
            other => format!("{other:?}"),
        }
    }

    pub(super) fn allows(&self, guesser: &str) -> bool {
        self.apply(Action::Peek, &self.entries(guesser)).is_some_and(|found| found.is_admitted())
    }

    pub(super) fn record(&self, guesser: &str) {
        self.apply(Action::Record, &self.entries(guesser));
    }

    /// Addresses with no recent miss have a pool of their own, so that those who keep missing
    /// cannot use up the lookup that a partner's first request needs.
    fn entries<'a>(&'a self, guesser: &'a str) -> [Entry<'a>; 2] {
        let own = Entry::new(&self.scope, guesser, &self.each);
        let misses = self
            .apply(Action::Peek, &[own])
            .and_then(|found| Some(found.verdicts().first()?.usages().first()?.used()));
        let pool = if misses == Some(0) { "first misses" } else { "later misses" };
        [own, Entry::new(&self.scope, pool, &self.pool)]
    }

    fn apply(&self, action: Action, entries: &[Entry<'_>]) -> Option<Outcome> {
        self.store.apply(&Operation::new(action, entries)).take_ready()?.ok()
    }
}
