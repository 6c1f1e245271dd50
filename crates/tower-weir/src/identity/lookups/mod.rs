//! Stands between requests and a resolver's database.

mod guesses;
mod redact;

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::future::poll_fn;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::Duration;

use guesses::Guesses;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use redact::redact;
use sha2::{Digest, Sha256};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tower_weir_core::{Clock, Timestamp};

use super::{Caller, NotLookedUp, PartValue, Resolver};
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
type Pending = watch::Receiver<Option<Answer>>;

#[derive(Clone)]
pub(super) enum Answer {
    Known(Arc<Caller>),
    Unknown,
    /// The value may be a real one, but was not looked up.
    Unasked(NotLookedUp),
    Failed,
}

pub(super) enum Lookup {
    Done(Answer),
    Pending(Pending),
}

pub(crate) struct Lookups(Arc<CachedResolver>);

struct CachedResolver {
    resolver: Resolver,
    clock: Arc<dyn Clock>,
    /// A value stays here once it is stale or forgotten (`None`), so that it is never taken for
    /// a guess.
    known: Cache<Key, Option<(Answer, Timestamp)>>,
    fruitless: Cache<Key, (Answer, Timestamp)>,
    in_flight: Mutex<HashMap<Key, Pending>>,
    running: Semaphore,
    guesses: Guesses,
    failing: AtomicBool,
    log: Occasional,
}

impl Lookups {
    pub(crate) fn new(resolver: Resolver, clock: Arc<dyn Clock>) -> Self {
        Self(Arc::new(CachedResolver {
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

    pub(crate) fn part(&self) -> &KeyPart {
        &self.0.resolver.part
    }

    pub(super) fn look_up(&self, value: PartValue<'_>, ip: Option<IpAddr>) -> Lookup {
        let shared = &self.0;
        let value = match value {
            PartValue::One(value) if value.len() <= MAX_VALUE => value,
            PartValue::Disputed => {
                return Lookup::Done(Answer::Unasked(NotLookedUp::SeveralValues));
            }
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
        let guesser = (chosen && !shared.known.contains_key(&key)).then(|| Guesses::guesser(ip));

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
        let flight = Flight { shared: shared.clone(), key, pending: pending.clone() };
        runtime.spawn(async move {
            sender.send_replace(Some(flight.run(&value, guesser.as_deref()).await));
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
            Ok(Err(_)) => self.0.fail("the lookup's task has ended"),
            Err(_) => self.0.fail("the lookup is too slow for `store_timeout`"),
        }
    }

    pub(crate) fn forget(&self, value: &str) {
        self.forget_key(Sha256::digest(value).into());
        // That is how a field is read from a body.
        if self.part().is_in_body() {
            self.forget_key(Sha256::digest(value.trim().to_lowercase()).into());
        }
    }

    fn forget_key(&self, key: Key) {
        let mut in_flight = self.0.in_flight.lock();
        in_flight.remove(&key);
        if self.0.known.contains_key(&key) {
            self.0.known.insert(key, None);
        }
        self.0.fruitless.remove(&key);
    }
}

/// One lookup. It is in flight until it is dropped or its value is forgotten.
struct Flight {
    shared: Arc<CachedResolver>,
    key: Key,
    pending: Pending,
}

impl Flight {
    async fn run(self, value: &str, guesser: Option<&str>) -> Answer {
        let shared = &self.shared;
        let Ok(_permit) = timeout(LONGEST_LOOKUP, shared.running.acquire()).await else {
            return Answer::Failed;
        };
        if let Some(answer) = shared.refusal(guesser) {
            return answer;
        }
        let answer = shared.ask(value).await;
        shared.failing.store(matches!(answer, Answer::Failed), Ordering::Relaxed);
        if let Some(guesser) = guesser.filter(|_| !matches!(answer, Answer::Known(_))) {
            shared.guesses.record(guesser);
        }
        self.keep(&answer);
        answer
    }

    /// Caches the answer, unless `forget` has come in between and it may be the old one.
    fn keep(&self, answer: &Answer) {
        let (shared, in_flight) = (&self.shared, self.shared.in_flight.lock());
        if !self.is_in(&in_flight) {
            return;
        }
        let entry = (answer.clone(), shared.clock.now());
        match answer {
            Answer::Known(_) => shared.known.insert(self.key, Some(entry)),
            Answer::Unknown => {
                shared.known.remove(&self.key);
                shared.fruitless.insert(self.key, entry);
            }
            Answer::Failed | Answer::Unasked(_) => shared.fruitless.insert(self.key, entry),
        }
    }

    fn is_in(&self, in_flight: &HashMap<Key, Pending>) -> bool {
        in_flight.get(&self.key).is_some_and(|current| current.same_channel(&self.pending))
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut in_flight = self.shared.in_flight.lock();
        if self.is_in(&in_flight) {
            in_flight.remove(&self.key);
        }
    }
}

impl CachedResolver {
    fn cached(&self, key: &Key) -> Option<Answer> {
        let now = self.clock.now();
        let fresh = |(answer, since): (Answer, Timestamp)| {
            let life = match answer {
                Answer::Known(_) => self.resolver.ttl,
                Answer::Unknown => self.resolver.ttl.min(UNKNOWN_FOR),
                Answer::Failed | Answer::Unasked(_) => FAILED_FOR,
            };
            (since <= now && now.since(since) < life).then_some(answer)
        };
        let known = self.known.get(key).flatten().and_then(fresh);
        known.or_else(|| self.fruitless.get(key).and_then(fresh))
    }

    /// The answer for a guesser who may cause no more lookups.
    fn refusal(&self, guesser: Option<&str>) -> Option<Answer> {
        let answer = || {
            if self.failing.load(Ordering::Relaxed) {
                Answer::Failed
            } else {
                Answer::Unasked(NotLookedUp::TooManyMisses)
            }
        };
        guesser.filter(|guesser| !self.guesses.allows(guesser)).map(|_| answer())
    }

    fn fail(&self, cause: impl Display) -> Answer {
        if self.log.is_due() {
            let cause = cause.to_string();
            tracing::error!(part = %self.resolver.part, cause, "a resolver failed");
        }
        Answer::Failed
    }

    async fn ask(&self, value: &str) -> Answer {
        let mut lookup = pin!(async { (self.resolver.lookup)(value.to_owned()).await });
        // Caught, so that a panic is remembered and counted like any other failure.
        let lookup = poll_fn(|context| {
            catch_unwind(AssertUnwindSafe(|| lookup.as_mut().poll(context)))
                .map_or(Poll::Ready(None), |answer| answer.map(Some))
        });
        match timeout(LONGEST_LOOKUP, lookup).await {
            Ok(Some(Ok(Some(caller)))) => Answer::Known(Arc::new(caller)),
            Ok(Some(Ok(None))) => Answer::Unknown,
            Ok(Some(Err(error))) => {
                self.fail(fmt::from_fn(|f| f.write_str(&redact(&error.to_string(), value))))
            }
            Ok(None) => self.fail("the lookup panicked"),
            Err(_) => self.fail("the lookup took over ten seconds"),
        }
    }
}
