//! Stands between requests and a resolver's database.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tower_weir_core::{
    Action, Clock, Entry, Limit, MemoryStore, Operation, Scope, Store, Timestamp,
};

use super::{Caller, Facts, Found, Resolver};
use crate::log::Occasional;
use crate::policy::KeyPart;

const MAX_VALUE: usize = 4_096;
const MAX_RUNNING: usize = 32;
const MAX_WAITING: usize = 4_096;
const LONGEST_LOOKUP: Duration = Duration::from_secs(10);
const UNKNOWN_FOR: Duration = Duration::from_secs(10);
const FAILED_FOR: Duration = Duration::from_secs(1);

/// A hash stands for the value, which may be a secret.
type Key = [u8; 32];

#[derive(Clone)]
pub(super) enum Answer {
    Known(Arc<Caller>),
    Unknown,
    Failed,
}

pub(super) enum Lookup {
    Done(Answer),
    Pending(watch::Receiver<Option<Answer>>),
}

pub(crate) struct Lookups(Arc<Shared>);

struct Shared {
    resolver: Resolver,
    clock: Arc<dyn Clock>,
    known: Cache<Key, (Answer, Timestamp)>,
    fruitless: Cache<Key, (Answer, Timestamp)>,
    in_flight: Mutex<HashMap<Key, watch::Receiver<Option<Answer>>>>,
    running: Semaphore,
    guesses: Guesses,
    failing: AtomicBool,
    log: Occasional,
}

impl Lookups {
    pub(crate) fn new(resolver: Resolver, clock: Arc<dyn Clock>) -> Self {
        Self(Arc::new(Shared {
            known: Cache::new(resolver.capacity),
            fruitless: Cache::new(resolver.capacity.min(10_000)),
            in_flight: Mutex::default(),
            running: Semaphore::new(MAX_RUNNING),
            guesses: Guesses::new(clock.clone()),
            failing: false.into(),
            log: Occasional::default(),
            resolver,
            clock,
        }))
    }

    pub(super) fn look_up(&self, facts: &Facts<'_>) -> Lookup {
        let shared = &self.0;
        let value = match facts.value(&shared.resolver.part) {
            Found::Value(value) if value.len() <= MAX_VALUE => value,
            _ => return Lookup::Done(Answer::Unknown),
        };
        let key = Sha256::digest(&value).into();
        if let Some(answer) = shared.cached(&key) {
            return Lookup::Done(answer);
        }
        let Ok(value) = String::from_utf8(value.into_owned()) else {
            return Lookup::Done(Answer::Unknown);
        };
        let chosen = shared.resolver.part.is_callers_choice()
            || matches!(shared.resolver.part, KeyPart::Custom(_) | KeyPart::Pair(_));
        let guesser =
            (chosen && !shared.known.contains_key(&key)).then(|| Guesses::guesser(facts.who.ip));

        let mut in_flight = shared.in_flight.lock();
        if let Some(pending) = in_flight.get(&key) {
            return Lookup::Pending(pending.clone());
        }
        // A lookup may have ended since the cache was asked.
        if let Some(answer) = shared.cached(&key).or_else(|| shared.refusal(guesser.as_deref())) {
            return Lookup::Done(answer);
        }
        let (Ok(runtime), true) =
            (tokio::runtime::Handle::try_current(), in_flight.len() < MAX_WAITING)
        else {
            return Lookup::Done(shared.fail("too many lookups are waiting"));
        };
        let (sender, pending) = watch::channel(None);
        in_flight.insert(key, pending.clone());
        drop(in_flight);
        // A task of its own, so that the request that began it can give up or go away.
        let flight = Flight { shared: shared.clone(), key };
        runtime.spawn(async move {
            let answer = flight.shared.run(key, value, guesser.as_deref()).await;
            drop(flight);
            sender.send_replace(Some(answer));
        });
        Lookup::Pending(pending)
    }

    pub(super) async fn finish(&self, lookup: Lookup, deadline: Instant) -> Answer {
        let mut pending = match lookup {
            Lookup::Done(answer) => return answer,
            Lookup::Pending(pending) => pending,
        };
        match timeout_at(deadline, pending.wait_for(Option::is_some)).await {
            Ok(Ok(answer)) => answer.clone().unwrap_or(Answer::Failed),
            Ok(Err(_)) => self.0.fail("the lookup panicked"),
            Err(_) => self.0.fail("the lookup is too slow for `store_timeout`"),
        }
    }

    pub(crate) fn forget(&self, value: &str) {
        let key: Key = Sha256::digest(value).into();
        self.0.known.remove(&key);
        self.0.fruitless.remove(&key);
    }
}

/// Ends a lookup's time in flight, even if it panics.
struct Flight {
    shared: Arc<Shared>,
    key: Key,
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.shared.in_flight.lock().remove(&self.key);
    }
}

impl Shared {
    fn cached(&self, key: &Key) -> Option<Answer> {
        let now = self.clock.now();
        let fresh = |(answer, since): (Answer, Timestamp)| {
            let life = match answer {
                Answer::Known(_) => self.resolver.ttl,
                Answer::Unknown => self.resolver.ttl.min(UNKNOWN_FOR),
                Answer::Failed => FAILED_FOR,
            };
            (since <= now && now.since(since) < life).then_some(answer)
        };
        self.known.get(key).and_then(fresh).or_else(|| self.fruitless.get(key).and_then(fresh))
    }

    /// The answer for a guesser who may cause no more lookups.
    fn refusal(&self, guesser: Option<&str>) -> Option<Answer> {
        let answer =
            || if self.failing.load(Ordering::Relaxed) { Answer::Failed } else { Answer::Unknown };
        guesser.filter(|guesser| !self.guesses.apply(Action::Peek, guesser)).map(|_| answer())
    }

    async fn run(&self, key: Key, value: String, guesser: Option<&str>) -> Answer {
        let Ok(_permit) = timeout(LONGEST_LOOKUP, self.running.acquire()).await else {
            return Answer::Failed;
        };
        if let Some(answer) = self.refusal(guesser) {
            return answer;
        }
        let answer = match timeout(LONGEST_LOOKUP, (self.resolver.lookup)(value.clone())).await {
            Ok(Ok(Some(caller))) => Answer::Known(Arc::new(caller)),
            Ok(Ok(None)) => Answer::Unknown,
            Ok(Err(error)) => self.fail(&error.to_string().replace(&value, "[value]")),
            Err(_) => self.fail("the lookup took over ten seconds"),
        };
        self.failing.store(matches!(answer, Answer::Failed), Ordering::Relaxed);
        if let Answer::Known(_) = answer {
            self.known.insert(key, (answer.clone(), self.clock.now()));
            return answer;
        }
        if let Answer::Unknown = answer {
            self.known.remove(&key);
        }
        self.fruitless.insert(key, (answer.clone(), self.clock.now()));
        guesser.map(|guesser| self.guesses.apply(Action::Record, guesser));
        answer
    }

    fn fail(&self, cause: &str) -> Answer {
        if self.log.is_due() {
            tracing::error!(part = %self.resolver.part, cause, "a resolver failed");
        }
        Answer::Failed
    }
}

/// A limit on lookups that come to nothing, by address and in all.
struct Guesses {
    store: MemoryStore,
    scope: Scope,
    each: Vec<Limit>,
    all: Vec<Limit>,
}

impl Guesses {
    fn new(clock: Arc<dyn Clock>) -> Self {
        let limit = |text: &str| text.parse().into_iter().collect();
        let store = MemoryStore::builder().capacity(10_000).clock(clock).build();
        Self { store, scope: Scope::new("", ""), each: limit("20/10s"), all: limit("100/second") }
    }

    fn guesser(ip: Option<IpAddr>) -> String {
        match ip {
            Some(IpAddr::V6(v6)) => format!("{:x}", v6.to_bits() >> 72),
            other => format!("{other:?}"),
        }
    }

    fn apply(&self, action: Action, guesser: &str) -> bool {
        let entries =
            [Entry::new(&self.scope, guesser, &self.each), Entry::new(&self.scope, "", &self.all)];
        let answer = self.store.apply(&Operation::new(action, &entries)).take_ready();
        matches!(answer, Some(Ok(outcome)) if outcome.is_admitted())
    }
}
