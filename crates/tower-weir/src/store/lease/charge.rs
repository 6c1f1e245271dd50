//! One charge, of which leases serve what they can and the store the rest, all or nothing.

use std::sync::Arc;

use smallvec::SmallVec;
use tower_weir_core::{Action, Entry, Operation, Outcome, Reply, Timestamp, Verdict};

use super::accounts::Account;
use super::answer::{Answer, Moment};
use super::holding::{Chunk, Service};
use super::lessee::Lessee;

/// Who answers for one entry.
enum Source {
    Lease(Draw),
    Refusal(Arc<Answer>),
    /// The store, with the account that learns from its answer if the entry is leased.
    Store(Option<Listener>),
    /// The store. The entry is leased, but has no account yet.
    Newcomer,
}

/// Units taken for a request. They go back when this is dropped, unless the request was admitted.
struct Draw {
    account: Arc<Account>,
    taken: Option<Chunk>,
    unspent: u64,
}

struct Listener {
    account: Arc<Account>,
    cost: u64,
    near_limit: u8,
}

type Sources = SmallVec<[Source; 2]>;

pub(super) fn apply(lessee: &Arc<Lessee>, operation: &Operation<'_>) -> Reply {
    let (entries, now) = (operation.entries(), lessee.now());
    // Only a denied charge counts towards a ban, so under one the store must do the refusing.
    let may_refuse = entries.iter().all(|entry| entry.ban().is_none());
    let mut sources: Sources =
        entries.iter().map(|entry| source_of(lessee, entry, may_refuse, now)).collect();
    if sources.iter().all(|source| matches!(source, Source::Store(None))) {
        return lessee.store.apply(operation);
    }
    let (mut rest, mut is_refused) = (SmallVec::<[_; 4]>::new(), false);
    for (entry, source) in entries.iter().zip(&sources) {
        match source {
            Source::Lease(_) => {}
            Source::Refusal(_) => is_refused |= !entry.is_shadow(),
            Source::Store(_) | Source::Newcomer => rest.push(*entry),
        }
    }
    if rest.is_empty() {
        return Reply::ready(Ok(combine(sources, None, is_refused, now)));
    }

    let action = if is_refused { Action::Peek } else { Action::Charge };
    let mut reply =
        lessee.store.apply(&Operation::new(action, &rest).with_timeout(operation.timeout()));
    // A store that answers at once, as the memory store does, has no round trip for a lease to save.
    if let Some(answer) = reply.take_ready() {
        return Reply::ready(answer.map(|rest| combine(sources, Some(&rest), is_refused, now)));
    }
    for (entry, source) in entries.iter().zip(&mut sources) {
        if matches!(source, Source::Newcomer) {
            *source = Source::Store(lessee.open_account(entry).map(|it| Listener::new(it, entry)));
        }
    }
    let lessee = lessee.clone();
    Reply::pending(async move {
        let (rest, received) = (reply.await?, lessee.now());
        let listeners = sources.iter().filter_map(|source| match source {
            Source::Store(listener) => Some(listener),
            _ => None,
        });
        for (listener, verdict) in listeners.zip(rest.verdicts()) {
            if let Some(Listener { account, cost, near_limit }) = listener
                && verdict.is_known()
            {
                let answer = Answer {
                    verdict: verdict.clone(),
                    store_time: rest.now(),
                    sent: now,
                    received,
                };
                account.holding.lock().hear(answer, *cost, &account.limits, *near_limit);
            }
        }
        Ok(combine(sources, Some(&rest), is_refused, received))
    })
}

fn source_of(lessee: &Arc<Lessee>, entry: &Entry<'_>, may_refuse: bool, now: Moment) -> Source {
    let account = {
        let accounts = lessee.accounts.read();
        if !accounts.may_lease(entry) {
            return Source::Store(None);
        }
        match accounts.find(entry) {
            Some(account) => account.clone(),
            None if accounts.has_room_for(entry) => return Source::Newcomer,
            None => return Source::Store(None),
        }
    };
    let (service, order) = {
        let mut holding = account.holding.lock();
        (holding.serve(entry, now), holding.order(entry, now))
    };
    if let Some(order) = order {
        lessee.fetch(account.clone(), entry, order);
    }
    match service {
        Service::Drawn { taken, unspent } => {
            Source::Lease(Draw { account, taken: Some(taken), unspent })
        }
        Service::Refused(answer) if may_refuse => Source::Refusal(answer),
        Service::Refused(_) | Service::AskTheStore => {
            Source::Store(Some(Listener::new(account, entry)))
        }
    }
}

/// Puts the store's verdicts on the `rest` among those that were made here.
fn combine(sources: Sources, rest: Option<&Outcome>, is_refused: bool, now: Moment) -> Outcome {
    let is_admitted = !is_refused && rest.is_none_or(Outcome::is_admitted);
    let known_here = || sources.iter().filter_map(|source| source.store_time_at(now)).min();
    let store_time = rest.map(Outcome::now).or_else(known_here).unwrap_or_default();
    let mut of_rest = rest.map_or(&[][..], Outcome::verdicts).iter();
    let verdicts = sources.into_iter().map(|source| match source {
        Source::Lease(draw) => draw.settle(is_admitted),
        Source::Refusal(answer) => Some(answer.verdict.clone()),
        Source::Store(_) | Source::Newcomer => of_rest.next().cloned(),
    });
    Outcome::new(store_time, verdicts.map(|it| it.unwrap_or_else(|| Verdict::unknown(false))))
}

impl Source {
    fn store_time_at(&self, now: Moment) -> Option<Timestamp> {
        match self {
            Self::Lease(draw) => Some(draw.taken.as_ref()?.charge.store_time_at(now)),
            Self::Refusal(answer) => Some(answer.store_time_at(now)),
            Self::Store(_) | Self::Newcomer => None,
        }
    }
}

impl Draw {
    fn settle(mut self, is_admitted: bool) -> Option<Verdict> {
        let taken = self.taken.as_ref()?;
        let unspent = self.unspent + if is_admitted { 0 } else { taken.units };
        let verdict = taken.charge.verdict.clone().with_unspent(unspent, is_admitted);
        self.taken.take_if(|_| is_admitted);
        Some(verdict)
    }
}

impl Drop for Draw {
    fn drop(&mut self) {
        if let Some(taken) = self.taken.take() {
            self.account.holding.lock().put_back(taken);
        }
    }
}

impl Listener {
    fn new(account: Arc<Account>, entry: &Entry<'_>) -> Self {
        Self { account, cost: entry.cost(), near_limit: entry.near_limit() }
    }
}
