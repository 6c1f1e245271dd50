//! Which places this store holds, and when Redis must next be told. It does no I/O.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::BufMut;
use tokio::time::Instant;
use tower_weir_core::{Place, Timestamp};

use crate::claim::{Listing, Ticket};
use crate::key::Key;

/// As in `lua/constants.lua`.
const LEASE: Duration = Duration::from_secs(14);
const RENEW_EVERY: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Ledger {
    holder: u64,
    last_serial: u64,
    /// By the key of the counters.
    accounts: HashMap<Key, Account>,
}

struct Account {
    floor: u64,
    places: HashMap<Place, Held>,
    due: Instant,
    /// When the renewal that is on its way was listed.
    renewing_since: Option<Instant>,
    /// Until then, Redis may come to hold a place that is not listed here.
    doubt: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Held {
    serial: u64,
    /// On the server's clock; `None` while the charge is on its way.
    taken_at: Option<Timestamp>,
}

impl Account {
    fn doubt_until(&mut self, until: Instant) {
        self.doubt = self.doubt.max(Some(until));
    }

    fn is_closed(&self) -> bool {
        self.places.is_empty() && self.doubt.is_none() && self.renewing_since.is_none()
    }
}

impl Ledger {
    pub(super) fn new() -> Self {
        let holder = RandomState::new().hash_one(std::process::id());
        Self { holder, last_serial: 0, accounts: HashMap::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    fn open(&mut self, key: &Key, now: Instant) -> &mut Account {
        self.accounts.entry(key.clone()).or_insert_with(|| Account {
            floor: self.last_serial + 1,
            places: HashMap::new(),
            due: now + RENEW_EVERY,
            renewing_since: None,
            doubt: None,
        })
    }

    fn close_if_done(&mut self, key: &Key) {
        if self.accounts.get(key).is_some_and(Account::is_closed) {
            self.accounts.remove(key);
        }
    }

    /// Notes that a charge is about to ask for this place.
    pub(super) fn ask(&mut self, key: &Key, place: Place, now: Instant) -> Ticket {
        let (holder, serial) = (self.holder, self.last_serial + 1);
        let account = self.open(key, now);
        let held = *account.places.entry(place).or_insert(Held { serial, taken_at: None });
        let ticket = Ticket { place, holder, serial: held.serial, floor: account.floor };
        self.last_serial = serial;
        ticket
    }

    /// Notes that the charge took its place. Returns false if that has been released meanwhile.
    pub(super) fn confirm(&mut self, key: &Key, ticket: Ticket, taken_at: Timestamp) -> bool {
        let held = self.accounts.get_mut(key).and_then(|own| own.places.get_mut(&ticket.place));
        let held = held.filter(|held| held.serial == ticket.serial);
        held.map(|held| held.taken_at = Some(taken_at)).is_some()
    }

    /// Notes that the charge was denied, or failed.
    pub(super) fn withdraw(&mut self, key: &Key, ticket: Ticket) {
        let is_asked_for = |held: &Held| held.serial == ticket.serial && held.taken_at.is_none();
        if let Some(account) = self.accounts.get_mut(key)
            && account.places.get(&ticket.place).is_some_and(is_asked_for)
        {
            account.places.remove(&ticket.place);
            self.close_if_done(key);
        }
    }

    /// Lets go of a place, if it is held or being asked for.
    pub(super) fn release(&mut self, key: &Key, place: Place, now: Instant) -> Option<Ticket> {
        let account = self.accounts.get_mut(key)?;
        let serial = account.places.remove(&place)?.serial;
        if account.renewing_since.is_some() {
            // A renewal that is redirected arrives after the release, and brings the place back.
            account.doubt_until(now);
        }
        let ticket = Ticket { place, holder: self.holder, serial, floor: account.floor };
        self.close_if_done(key);
        Some(ticket)
    }

    /// Notes that Redis may have a place that nobody holds, or may get one until `until`.
    pub(super) fn doubt(&mut self, key: &Key, until: Instant, now: Instant) {
        let account = self.open(key, now);
        if account.doubt.is_none() {
            account.due = now;
        }
        account.doubt_until(until);
    }

    /// Starts the renewals that are due: all, or so many that decisions do not queue behind them.
    pub(super) fn start_renewals(&mut self, now: Instant) -> Vec<(Key, Listing)> {
        let most = (self.accounts.len() / 25).max(250);
        let is_due = |account: &Account| account.due <= now && account.renewing_since.is_none();
        let mut due: Vec<_> = self.accounts.iter_mut().filter(|(_, own)| is_due(own)).collect();
        due.sort_unstable_by_key(|(_, account)| account.due);
        let list = |(key, account): (&Key, &mut Account)| {
            account.renewing_since = Some(now);
            let mut held: Vec<Held> = account.places.values().copied().collect();
            held.sort_unstable_by_key(|held| held.serial);
            let mut places = Vec::with_capacity(held.len() * 13);
            held.iter().for_each(|held| places.put_uint_le(held.serial, 6));
            for held in &held {
                places.put_uint_le(held.taken_at.map_or(0, Timestamp::as_micros), 7);
            }
            let (holder, newest, count) = (self.holder, self.last_serial, held.len() as u32);
            (key.clone(), Listing { holder, newest, count, places: places.into() })
        };
        let renewals = due.into_iter().take(most).map(list).collect();
        if self.accounts.len() < self.accounts.capacity() / 8 {
            self.accounts.shrink_to(1_024.max(self.accounts.len() * 2));
        }
        renewals
    }

    /// `failure` is the time until which a renewal that failed may still take effect.
    pub(super) fn end_renewal(&mut self, key: &Key, failure: Option<Instant>, now: Instant) {
        let Some(account) = self.accounts.get_mut(key) else { return };
        let Some(started) = account.renewing_since.take() else { return };
        match failure {
            None => account.doubt = account.doubt.filter(|until| *until >= started),
            // With no renewal that reaches it, the lease runs out by itself.
            Some(_) if account.places.is_empty() => {
                account.doubt = account.doubt.filter(|until| now < *until + LEASE);
            }
            Some(until) => account.doubt_until(until),
        }
        account.due =
            if account.doubt.is_some() { now + RETRY_AFTER } else { started + RENEW_EVERY };
        self.close_if_done(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn counts(ledger: &mut Ledger, now: Instant) -> Vec<u32> {
        ledger.start_renewals(now).iter().map(|(_, listing)| listing.count).collect()
    }

    #[test]
    fn a_short_request_is_never_renewed_and_leaves_nothing() {
        let (mut ledger, key, now) = (Ledger::new(), Key::new(), Instant::now());
        let ticket = ledger.ask(&key, Place::new(), now);
        assert!(ledger.confirm(&key, ticket, Timestamp::default()));
        assert!(counts(&mut ledger, now + SECOND * 4).is_empty());
        assert_eq!(ledger.release(&key, ticket.place, now), Some(ticket));
        assert!(ledger.is_empty() && !ledger.confirm(&key, ticket, Timestamp::default()));
    }

    #[test]
    fn a_doubt_lasts_until_a_renewal_that_starts_after_it() {
        let (mut ledger, key, now) = (Ledger::new(), Key::new(), Instant::now());
        ledger.doubt(&key, now + SECOND / 2, now);
        for time in [now, now + SECOND] {
            assert_eq!(counts(&mut ledger, time), [0]);
            ledger.end_renewal(&key, None, time);
        }
        assert!(ledger.is_empty());
    }

    #[test]
    fn in_an_outage_a_doubt_is_dropped_once_the_lease_has_run_out() {
        let (mut ledger, key, start) = (Ledger::new(), Key::new(), Instant::now());
        ledger.doubt(&key, start, start);
        for now in (0..=14).map(|seconds| start + SECOND * seconds) {
            assert_eq!(counts(&mut ledger, now), [0]);
            ledger.end_renewal(&key, Some(now + SECOND), now);
        }
        assert!(ledger.is_empty());
    }
}
