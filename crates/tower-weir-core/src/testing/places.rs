//! Examples of places in flight.

use std::time::Duration;

use futures_util::future::join_all;

use super::probe::{Probe, admitted, apply, ban, limit, used, verdict};
use crate::{Action, Algorithm, Entry, Limit, Operation, Place, Store};

pub(super) async fn check(store: &dyn Store) {
    concurrent_charges_get_exactly_the_places(store).await;
    a_request_takes_one_place_whatever_it_costs(store).await;
    places_and_units_are_all_or_nothing(store).await;
    only_a_release_or_a_reset_frees_a_place(store).await;
    a_release_needs_no_runtime_and_no_waiting(store).await;
    a_shadow_takes_places_and_stops_nothing(store).await;
    a_lack_of_places_leads_to_a_ban(store).await;
}

fn probe(places: u64) -> Probe {
    Probe::new(Limit::in_flight(places).expect("a limit"))
}

/// With a limit of units second, whose period is that of a limit in flight.
fn probe_with_units(places: u64, units: u64) -> Probe {
    let mut probe = probe(places);
    probe.limits.push(limit(&format!("{units}/second"), Algorithm::Fixed));
    probe
}

fn request(probe: &Probe) -> Entry<'_> {
    probe.entry().with_place(Some(Place::new()))
}

async fn usage(store: &dyn Store, probe: &Probe) -> Vec<u64> {
    let seen = verdict(store, Action::Peek, probe.entry()).await;
    seen.usages().iter().map(|usage| usage.used()).collect()
}

async fn concurrent_charges_get_exactly_the_places(store: &dyn Store) {
    let probe = probe(40);
    let requests: Vec<_> = (0..100).map(|_| request(&probe)).collect();
    let all = |action| join_all(requests.iter().map(move |entry| verdict(store, action, *entry)));
    assert_eq!(
        all(Action::Charge).await.iter().filter(|got| got.is_charged()).count(),
        40,
        "exact"
    );
    all(Action::Release).await;
    assert_eq!(used(store, probe.entry()).await, 0, "all are free again");
}

async fn a_request_takes_one_place_whatever_it_costs(store: &dyn Store) {
    let probe = probe(2);
    assert_eq!(admitted(store, &[probe.entry()], 3).await, 3, "with no place named, none is taken");
    for (cost, expected) in [(0, 1), (500, 2)] {
        let got = verdict(store, Action::Charge, request(&probe).with_cost(cost)).await;
        assert_eq!(
            (got.is_charged(), got.usages()[0].used()),
            (true, expected),
            "a cost of {cost}"
        );
    }
    let denied = verdict(store, Action::Charge, request(&probe).with_cost(0)).await;
    let wait = denied.usages()[0].retry_at().map(|at| at.since(denied.time()));
    assert_eq!((denied.fits(), wait), (false, Some(Duration::from_secs(1))));

    let raised = probe.under(Limit::in_flight(3).expect("a limit"));
    assert!(verdict(store, Action::Charge, request(&raised)).await.fits(), "a raised limit");
    assert!(
        !verdict(store, Action::Charge, request(&raised)).await.fits(),
        "places outlive a limit"
    );
    verdict(store, Action::Reset, probe.entry()).await;

    let closed = verdict(store, Action::Charge, request(&self::probe(0))).await;
    assert_eq!((closed.fits(), closed.usages()[0].retry_at()), (false, None));
}

async fn places_and_units_are_all_or_nothing(store: &dyn Store) {
    let (user, org) = (probe_with_units(2, 10), probe_with_units(3, 5));
    assert_eq!(admitted(store, &[request(&user).with_cost(11)], 1).await, 0);
    let both = |cost| [request(&user).with_cost(cost), request(&org).with_cost(cost)];
    assert_eq!(admitted(store, &both(6), 1).await, 0);
    assert_eq!(usage(store, &user).await, [0, 0], "a lack of units takes no place");

    let held = [both(1), both(1)];
    for entries in &held {
        assert_eq!(admitted(store, entries, 1).await, 1);
    }
    assert_eq!(admitted(store, &both(1), 1).await, 0);
    assert_eq!(usage(store, &org).await, [2, 2], "a lack of places charges nothing");
    for entries in &held {
        apply(store, Action::Release, entries).await;
    }
    assert_eq!(usage(store, &user).await, [0, 2], "a release gives no units back");
    assert_eq!(usage(store, &org).await, [0, 2]);
}

async fn only_a_release_or_a_reset_frees_a_place(store: &dyn Store) {
    let probe = probe_with_units(3, 10);
    let [first, second, third] = [(); 3].map(|()| request(&probe));
    assert_eq!(admitted(store, &[first], 1).await + admitted(store, &[second], 1).await, 2);
    for (action, entry, expected) in [
        (Action::Record, third, [2, 3]),
        (Action::Refund, first, [2, 2]),
        (Action::Clear, first, [2, 0]),
        (Action::Release, third, [2, 0]),
        // A policy may have dropped the limit since.
        (
            Action::Release,
            Entry::new(&probe.scope, &probe.subject, &[]).with_place(first.place()),
            [1, 0],
        ),
        (Action::Release, first, [1, 0]),
        (Action::Reset, Entry::new(&probe.scope, &probe.subject, &[]), [0, 0]),
        (Action::Charge, third, [1, 1]),
        (Action::Release, second, [1, 1]),
        (Action::Release, third, [0, 1]),
    ] {
        verdict(store, action, entry).await;
        assert_eq!(usage(store, &probe).await, expected, "after {action:?}");
    }
}

async fn a_release_needs_no_runtime_and_no_waiting(store: &dyn Store) {
    let probe = probe(1);
    for _ in 0..20 {
        let entries = [request(&probe)];
        assert_eq!(admitted(store, &entries, 1).await, 1, "a charge overtakes no release");
        std::thread::scope(|threads| {
            threads.spawn(|| drop(store.apply(&Operation::new(Action::Release, &entries))));
        });
    }
}

async fn a_shadow_takes_places_and_stops_nothing(store: &dyn Store) {
    let (shadow, real) = (probe(1), probe(2));
    let mut count = 0;
    for _ in 0..3 {
        count += admitted(store, &[request(&shadow).with_shadow(true), request(&real)], 1).await;
    }
    assert_eq!((count, used(store, shadow.entry()).await), (2, 1));
    apply(store, Action::Reset, &[shadow.entry(), real.entry()]).await;
}

async fn a_lack_of_places_leads_to_a_ban(store: &dyn Store) {
    let probe = probe(1);
    let [holder, next] = [(); 2].map(|()| request(&probe).with_ban(ban(2, "1h", "1h")));
    assert_eq!(admitted(store, &[holder], 1).await + admitted(store, &[next], 2).await, 1);
    verdict(store, Action::Release, holder).await;
    let banned = verdict(store, Action::Charge, next).await;
    assert!(banned.banned_until().is_some(), "a release lifts no ban");
    assert_eq!(used(store, next).await, 0, "a banned request takes no place");
}
