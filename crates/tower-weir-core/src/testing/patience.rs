//! Denials of a caller who will wait.

use std::time::Duration;

use super::probe::{ALGORITHMS, Probe, admitted, ban, limit, verdict};
use super::timed::time;
use crate::{Action, Algorithm, Capability, Entry, FakeClock, Limit, Place, Store};

const MINUTE: Duration = Duration::from_secs(60);

pub(super) async fn check(store: &dyn Store, clock: &FakeClock) {
    clock.set(time("2026-03-01T12:00:00Z"));
    for algorithm in ALGORITHMS {
        let probe = Probe::new(limit("1/minute", algorithm));
        assert_eq!(admitted(store, &[probe.entry()], 1).await, 1);
        assert!(!is_struck(store, probe.entry(), MINUTE).await, "{algorithm}: a wait just in time");
        let less = MINUTE - Duration::from_micros(1);
        assert!(is_struck(store, probe.entry(), less).await, "{algorithm}: a wait too long");

        let hopeless = Probe::new(limit("1/minute", algorithm));
        assert!(is_struck(store, hopeless.entry().with_cost(2), MINUTE * 9).await, "{algorithm}");
    }
    if store.supports(Capability::InFlight) {
        a_wait_for_a_place_is_no_strike(store).await;
    }
}

/// Whether a charge, which must be denied, counts towards a ban.
async fn is_struck(store: &dyn Store, entry: Entry<'_>, patience: Duration) -> bool {
    let entry = entry.with_ban(ban(1, "1h", "1h")).with_patience(Some(patience));
    let denied = verdict(store, Action::Charge, entry).await;
    assert!(!denied.fits(), "patience admits nothing");
    let stored = verdict(store, Action::Peek, entry).await.banned_until();
    assert_eq!(denied.banned_until(), stored, "a ban is stored as it was told");
    stored.is_some()
}

async fn a_wait_for_a_place_is_no_strike(store: &dyn Store) {
    let places = |count| Limit::in_flight(count).expect("a limit");
    let mut probe = Probe::new(places(1));
    probe.limits.push(limit("2/hour", Algorithm::Fixed));
    let holder = probe.entry().with_place(Some(Place::new()));
    assert_eq!(admitted(store, &[holder], 1).await, 1);
    assert!(!is_struck(store, probe.entry(), Duration::ZERO).await, "only a place is lacking");
    assert!(is_struck(store, probe.entry().with_cost(2), MINUTE).await, "units are lacking too");
    verdict(store, Action::Release, holder).await;
    assert!(is_struck(store, Probe::new(places(0)).entry(), MINUTE).await, "none will come free");
}
