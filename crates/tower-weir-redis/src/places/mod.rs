//! Places in flight as leases: taken by a charge, renewed in the background, freed by a release.
//!
//! The `ledger` is the truth about this store's own places. A renewal tells Redis all of them under
//! one key, so it also mends whatever a lost call or a failover has left wrong.

mod ledger;

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use ledger::Ledger;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::Instant;
use tower_weir_core::{Action, Entry, Limit, Outcome, Timestamp};

use crate::claim::Holding;
use crate::delivery::Delivery;
use crate::failure::Failure;
use crate::key::Key;
use crate::request::{Part, Request};
use crate::router::Router;

/// Renewals that fall due within this time share their calls.
const TICK: Duration = Duration::from_millis(100);
/// Nobody waits for a renewal or a release, so each gets this much longer than a charge.
const EXTRA_TIME: Duration = Duration::from_secs(1);
/// The server's idea of a deadline is late by the time that a call takes to reach it.
const LATENESS: Duration = Duration::from_millis(500);

pub(crate) struct Places {
    router: Arc<Router>,
    /// That of the connections. A release may come from a thread that has none.
    runtime: Handle,
    books: Mutex<Books>,
}

struct Books {
    ledger: Ledger,
    /// Of the latest charge. Other calls go by it, or they would delay the notice of an outage.
    timeout: Duration,
    is_renewing: bool,
}

/// Whether the entry's charge takes a place.
pub(crate) fn takes_place(entry: &Entry<'_>) -> bool {
    entry.place().is_some() && entry.limits().iter().any(Limit::is_in_flight)
}

impl Places {
    pub(crate) fn new(router: Arc<Router>) -> Arc<Self> {
        let books = Books { ledger: Ledger::new(), timeout: EXTRA_TIME, is_renewing: false };
        Arc::new(Self { router, runtime: Handle::current(), books: Mutex::new(books) })
    }

    /// Starts a charge that takes places. It goes on even if the future is dropped.
    pub(crate) fn charge(
        self: &Arc<Self>,
        request: &Request,
        entries: &[Entry<'_>],
        timeout: Duration,
    ) -> impl Future<Output = Result<Outcome, Failure>> + use<> {
        let (mut request, now) = (request.clone(), Instant::now());
        self.write(|books| {
            books.timeout = timeout;
            for (part, entry) in request.parts.iter_mut().zip(entries) {
                if let (Some(claim), Some(place)) = (&mut part.claim, entry.place()) {
                    claim.holding = Holding::One(books.ledger.ask(&part.key, place, now));
                }
            }
        });
        let (places, request) = (self.clone(), Arc::new(request));
        let delivery = Delivery::start(&self.router, &request, now + timeout, timeout);
        self.detach(async move {
            let may_run_until = (!delivery.was_turned_away()).then(|| now + timeout + LATENESS);
            let answer = delivery.finish(&places.router, &request).await;
            places.write(|books| {
                note_charge(&mut books.ledger, &request, answer.as_ref().ok(), may_run_until);
            });
            answer
        })
    }

    /// Frees the entries' places, ahead of any later charge. It goes on even if the future is dropped.
    pub(crate) fn release(
        self: &Arc<Self>,
        request: &Request,
        entries: &[Entry<'_>],
    ) -> impl Future<Output = Result<Outcome, Failure>> + use<> {
        // Each goes by itself, so that none has to be split and lose its turn.
        let release = |(part, entry): (&Part, &Entry<'_>)| {
            let (mut part, mut books) = (part.clone(), self.books.lock());
            let ticket = entry
                .place()
                .and_then(|place| books.ledger.release(&part.key, place, Instant::now()));
            if let (Some(claim), Some(ticket)) = (&mut part.claim, ticket) {
                claim.holding = Holding::One(ticket);
            }
            let (held, timeout) = (ticket.map(|_| part.key.clone()), books.timeout);
            drop(books);
            let sent = self.send(part, timeout);
            let places = self.clone();
            async move { sent.await.inspect_err(|_| held.iter().for_each(|key| places.doubt(key))) }
        };
        let releases: Vec<_> = request.parts.iter().zip(entries).map(release).collect();
        self.detach(async move {
            let outcomes = join_all(releases).await.into_iter().collect::<Result<Vec<_>, _>>()?;
            let now = outcomes.first().map_or_else(Timestamp::default, Outcome::now);
            Ok(Outcome::new(now, outcomes.iter().flat_map(Outcome::verdicts).cloned()))
        })
    }

    fn doubt(self: &Arc<Self>, key: &Key) {
        let now = Instant::now();
        self.write(|books| books.ledger.doubt(key, now, now));
    }

    /// Puts a release or a renewal in its queue at once.
    fn send(
        &self,
        part: Part,
        timeout: Duration,
    ) -> impl Future<Output = Result<Outcome, Failure>> + use<> {
        let request = Arc::new(Request { action: Action::Release, parts: [part].into() });
        let (router, deadline) = (self.router.clone(), Instant::now() + timeout + EXTRA_TIME);
        let delivery = Delivery::start(&router, &request, deadline, timeout);
        async move { delivery.finish(&router, &request).await }
    }

    fn detach<F>(&self, work: F) -> impl Future<Output = F::Output> + use<F>
    where
        F: Future<Output = Result<Outcome, Failure>> + Send + 'static,
    {
        let task = self.runtime.spawn(work);
        async move { task.await.unwrap_or_else(|_| Err(Failure::shutting_down())) }
    }

    /// Changes the books, and sees to it that whatever they then list is renewed.
    fn write(self: &Arc<Self>, change: impl FnOnce(&mut Books)) {
        let mut books = self.books.lock();
        change(&mut books);
        if !books.ledger.is_empty() && !std::mem::replace(&mut books.is_renewing, true) {
            self.runtime.spawn(keep_renewing(Arc::downgrade(self)));
        }
    }

    /// Sends the renewals that are due. Returns whether there may be more.
    fn renew(self: &Arc<Self>) -> bool {
        let (mut books, now) = (self.books.lock(), Instant::now());
        let (timeout, due) = (books.timeout, books.ledger.start_renewals(now));
        // They are queued under the lock, so that no release overtakes a list that has its place.
        for (key, listing) in due {
            let (sent, places) = (self.send(Part::renewal(&key, listing), timeout), self.clone());
            self.runtime.spawn(async move {
                let failure = sent.await.err().map(|_| now + timeout + EXTRA_TIME + LATENESS);
                places.books.lock().ledger.end_renewal(&key, failure, Instant::now());
            });
        }
        books.is_renewing = !books.ledger.is_empty();
        if books.is_renewing {
            // An idle store would be slow to find a new primary.
            self.router.settings.activity.note_use();
        }
        books.is_renewing
    }
}

/// Ends with the last place, or with the store, whose leases then run out.
async fn keep_renewing(places: Weak<Places>) {
    loop {
        tokio::time::sleep(TICK).await;
        if !places.upgrade().is_some_and(|places| places.renew()) {
            return;
        }
    }
}

/// `outcome` is `None` for a charge that failed, and `may_run_until` for one that was never sent.
fn note_charge(
    ledger: &mut Ledger,
    request: &Request,
    outcome: Option<&Outcome>,
    may_run_until: Option<Instant>,
) {
    let (now, is_admitted) = (Instant::now(), outcome.is_some_and(Outcome::is_admitted));
    for (index, part) in request.parts.iter().enumerate() {
        let Some(ticket) = part.ticket() else { continue };
        let verdict = outcome.and_then(|outcome| outcome.verdicts().get(index));
        let doubt = match verdict.filter(|verdict| verdict.is_known()) {
            Some(verdict) if !verdict.is_charged() => None,
            Some(verdict) if is_admitted && ledger.confirm(&part.key, ticket, verdict.time()) => {
                continue;
            }
            Some(_) => Some(now),
            None => may_run_until,
        };
        ledger.withdraw(&part.key, ticket);
        if let Some(until) = doubt {
            ledger.doubt(&part.key, until, now);
        }
    }
}
