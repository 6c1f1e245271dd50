//! Answers a flood from a denied subject without asking Redis.
//!
//! Only denials are remembered, so this can never admit anything. A changed limit is a different
//! request and shows at once, as does a refund or reset made through this store. One made
//! elsewhere shows within `LONGEST_USE`.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use tokio::time::Instant;
use tower_weir_core::{Action, Clock, Outcome, Timestamp, Verdict};

use crate::request::{Part, Request};

const CAPACITY: usize = 16_384;
/// So many denials in a row make a flood. Fewer always get a fresh answer.
const FLOOD: u32 = 8;
/// After this, one request goes to Redis while the rest are still answered here.
const REFRESH_AFTER: Duration = Duration::from_millis(400);
const LONGEST_USE: Duration = Duration::from_millis(800);
/// Denials further apart than this are not in a row, so an older one is of no more use.
const FORGET_AFTER: Duration = Duration::from_millis(1_600);

pub(crate) struct Denials {
    known: Cache<Arc<Request>, Arc<Denial>, UnitWeighter, RandomState>,
    /// Counts the frees of each key, several keys to a place.
    frees: Box<[AtomicU64; 1_024]>,
    hasher: RandomState,
    swept: Mutex<Instant>,
    clock: Option<Arc<dyn Clock>>,
}

struct Denial {
    outcome: Outcome,
    ticket: Ticket,
    answered: Instant,
    /// On the store's clock, when some part of the outcome stops being true.
    changes_at: Timestamp,
    streak: u32,
    refreshing: AtomicBool,
}

/// How things stood when a request left for Redis.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) sent: Instant,
    frees: u64,
    was_known: bool,
}

impl Denials {
    pub(crate) fn new(clock: Option<Arc<dyn Clock>>) -> Self {
        let known = Cache::with(
            CAPACITY,
            CAPACITY as u64,
            UnitWeighter,
            RandomState::default(),
            DefaultLifecycle::default(),
        );
        Self {
            known,
            frees: Box::new([const { AtomicU64::new(0) }; _]),
            hasher: RandomState::default(),
            swept: Mutex::new(Instant::now()),
            clock,
        }
    }

    /// The remembered denial, or a ticket to hand to `learn` with the answer from Redis.
    pub(crate) fn recall(&self, request: &Request) -> Result<Outcome, Ticket> {
        let frees = self.frees_of(request).map(|count| count.load(Ordering::Acquire)).sum();
        let denial = (request.action == Action::Charge).then(|| self.known.get(request)).flatten();
        let ticket = Ticket { sent: Instant::now(), frees, was_known: denial.is_some() };
        let denial = denial
            .filter(|denial| denial.streak >= FLOOD && denial.ticket.frees == frees)
            .ok_or(ticket)?;

        // The server read its clock between the sending and the answer. Taking the later estimate
        // for the end and the earlier for the wait keeps `Retry-After` true.
        let server_time = |since: Instant| match &self.clock {
            Some(clock) => clock.now(),
            None => Timestamp::from_micros(
                denial.outcome.now().as_micros() + (ticket.sent - since).as_micros() as u64,
            ),
        };
        let age = ticket.sent - denial.ticket.sent;
        let usable = age < LONGEST_USE
            && (denial.outcome.now()..denial.changes_at).contains(&server_time(denial.ticket.sent))
            && (age < REFRESH_AFTER || denial.refreshing.swap(true, Ordering::Relaxed));
        if !usable {
            return Err(ticket);
        }
        Ok(Outcome::new(server_time(denial.answered), denial.outcome.verdicts().iter().cloned()))
    }

    pub(crate) fn learn(&self, request: Arc<Request>, ticket: Ticket, outcome: &Outcome) {
        if request.frees() {
            self.frees_of(&request).for_each(|count| _ = count.fetch_add(1, Ordering::Release));
        } else if let Some(changes_at) = lasts_until(&request, outcome) {
            let answered = Instant::now();
            let last =
                self.known.peek(&request).filter(|last| answered - last.answered < FORGET_AFTER);
            let streak = last.map_or(1, |last| last.streak.saturating_add(1));
            let denial = Denial {
                outcome: outcome.clone(),
                ticket,
                answered,
                changes_at,
                streak,
                refreshing: false.into(),
            };
            self.known.insert(request, Arc::new(denial));
            self.sweep(answered);
        } else if ticket.was_known {
            self.known.remove(&request);
        }
    }

    /// Without this, a trickle of one-off denials would in time fill the cache to its cap.
    fn sweep(&self, now: Instant) {
        if let Some(mut swept) = self.swept.try_lock().filter(|last| now - **last >= FORGET_AFTER) {
            *swept = now;
            self.known.retain(|_, denial| now - denial.answered < FORGET_AFTER);
        }
    }

    fn frees_of<'a>(&'a self, request: &'a Request) -> impl Iterator<Item = &'a AtomicU64> {
        request
            .parts
            .iter()
            .map(|part| &self.frees[self.hasher.hash_one(&part.key) as usize % self.frees.len()])
    }
}

/// Until when repeating a denied charge would give the same outcome and change nothing in Redis.
fn lasts_until(request: &Request, outcome: &Outcome) -> Option<Timestamp> {
    if request.action != Action::Charge || outcome.is_admitted() {
        return None;
    }
    let mut until = Timestamp::from_micros(u64::MAX);
    for (part, verdict) in request.parts.iter().zip(outcome.verdicts()) {
        // A place can come free at any moment, in any process.
        let mut usages = part.plan.limits.iter().zip(verdict.usages());
        let lacks_a_place =
            usages.any(|(limit, usage)| limit.is_in_flight() && usage.retry_at().is_some());
        if lacks_a_place || counts_towards_a_ban(part, verdict) || verdict.is_charged() {
            return None;
        }
        let ends = verdict
            .usages()
            .iter()
            .filter_map(|usage| usage.retry_at())
            .chain(verdict.banned_until());
        until = ends.fold(until, Timestamp::min);
    }
    Some(until)
}

pub(crate) fn counts_towards_a_ban(part: &Part, verdict: &Verdict) -> bool {
    part.plan.ban.is_some() && !verdict.fits() && verdict.banned_until().is_none()
}

#[cfg(test)]
mod tests {
    use tower_weir_core::{Entry, Limit, Operation, Scope, State};

    use super::*;

    fn denying(subjects: usize) -> Denials {
        let (denials, scope) = (Denials::new(None), Scope::new("weir", "closed"));
        let limits: [Limit; 1] = ["0/minute".parse().unwrap()];
        for subject in (0..subjects).map(|number| number.to_string()) {
            let entries = [Entry::new(&scope, &subject, &limits)];
            let charge = Operation::new(Action::Charge, &entries);
            let outcome = charge.apply_to(&mut [State::default()], Timestamp::default());
            let request = Request::new(&charge).unwrap();
            denials.learn(request.clone(), denials.recall(&request).unwrap_err(), &outcome);
        }
        denials
    }

    #[test]
    fn no_more_than_16_384_are_kept() {
        assert!(denying(20_000).known.len() <= 16_384);
    }

    #[test]
    fn old_denials_are_swept_out() {
        let denials = denying(3);
        assert_eq!(denials.known.len(), 3);
        denials.sweep(Instant::now() + FORGET_AFTER);
        assert_eq!(denials.known.len(), 0);
    }
}
