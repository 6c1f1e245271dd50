//! Checks whose periods are so long that the clock plays no part.

use futures_util::future::join_all;

use super::probe::{ALGORITHMS, Probe, admitted, apply, ban, limit, used, verdict};
use crate::{Action, Algorithm, Limit, Scope, Store};

pub(super) async fn check(store: &dyn Store) {
    for algorithm in ALGORITHMS {
        let yearly = &|amount: u64| limit(&format!("{amount}/366d"), algorithm);
        concurrent_charges_get_exactly_the_limit(store, yearly).await;
        a_denial_charges_no_entry(store, yearly).await;
        usage_outlives_the_limit(store, yearly).await;
        what_can_never_fit_promises_no_retry(store, yearly).await;
        units_are_recorded_refunded_and_reset(store, yearly).await;
        a_shadow_stops_nothing(store, yearly).await;
        denials_lead_to_a_ban(store, yearly).await;
        the_near_limit_is_told_once(store, yearly).await;
    }
    no_two_names_share_a_counter(store).await;
}

type Yearly<'a> = &'a (dyn Fn(u64) -> Limit + Sync);

async fn concurrent_charges_get_exactly_the_limit(store: &dyn Store, yearly: Yearly<'_>) {
    let probe = Probe::new(yearly(100));
    let entries = [probe.entry()];
    let outcomes = join_all((0..300).map(|_| apply(store, Action::Charge, &entries))).await;
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_admitted()).count(), 100, "exact");
}

async fn a_denial_charges_no_entry(store: &dyn Store, yearly: Yearly<'_>) {
    let [a, b, c, org] = [5, 5, 20, 10].map(|amount| Probe::new(yearly(amount)));
    assert_eq!(admitted(store, &[org.entry(), a.entry()], 8).await, 5, "the tighter entry binds");
    assert_eq!(admitted(store, &[b.entry(), org.entry()], 5).await, 5, "denials cost nothing");
    assert_eq!(admitted(store, &[c.entry(), org.entry()], 3).await, 0, "the shared entry binds");
    assert_eq!(used(store, c.entry()).await, 0, "all or nothing");

    let small = Probe::new(yearly(2));
    let denied = apply(store, Action::Charge, &[small.entry(), org.entry()]).await;
    assert!(!denied.verdicts()[0].is_charged(), "a denial reports no charge");
    assert_eq!(used(store, small.entry()).await, 0, "all or nothing, in either order");
}

async fn usage_outlives_the_limit(store: &dyn Store, yearly: Yearly<'_>) {
    let probe = Probe::new(yearly(10));
    assert_eq!(admitted(store, &[probe.entry()], 50).await, 10);
    assert_eq!(admitted(store, &[probe.under(yearly(20)).entry()], 50).await, 10, "a raised limit");

    let lowered = verdict(store, Action::Charge, probe.under(yearly(3)).entry()).await;
    assert!(!lowered.fits() && lowered.usages()[0].retry_at().is_some(), "a lowered limit");

    for (algorithm, amount) in ALGORITHMS.into_iter().zip(21..) {
        let changed = probe.under(yearly(amount).with_algorithm(algorithm));
        assert_eq!(admitted(store, &[changed.entry()], 3).await, 1, "a change to {algorithm}");
    }
}

async fn what_can_never_fit_promises_no_retry(store: &dyn Store, yearly: Yearly<'_>) {
    for (amount, cost) in [(10, 100), (10, u64::MAX), (0, 1), (0, 0)] {
        let probe = Probe::new(yearly(amount));
        let usage = verdict(store, Action::Charge, probe.entry().with_cost(cost)).await.usages()[0];
        assert_eq!(
            (usage.fits(), usage.retry_at(), usage.used()),
            (false, None, 0),
            "{cost} of {amount}"
        );
    }
}

async fn units_are_recorded_refunded_and_reset(store: &dyn Store, yearly: Yearly<'_>) {
    let probe = Probe::new(yearly(10));
    assert_eq!(used(store, probe.entry()).await, 0);
    verdict(store, Action::Record, probe.entry().with_cost(12)).await;
    assert_eq!(used(store, probe.entry()).await, 12, "a record passes the limit; a peek is free");
    verdict(store, Action::Refund, probe.entry().with_cost(5)).await;
    assert_eq!(admitted(store, &[probe.entry()], 20).await, 3, "a refund makes room");
    verdict(store, Action::Refund, probe.entry().with_cost(99)).await;
    assert_eq!(admitted(store, &[probe.entry()], 20).await, 10, "a refund stops at zero");
    verdict(store, Action::Reset, probe.entry()).await;
    assert_eq!(admitted(store, &[probe.entry()], 20).await, 10, "a reset shows at once");
}

async fn a_shadow_stops_nothing(store: &dyn Store, yearly: Yearly<'_>) {
    let [tight, loose, real] = [2, 9, 4].map(|amount| Probe::new(yearly(amount)));
    let entries = [tight.entry().with_shadow(true), loose.entry().with_shadow(true), real.entry()];
    assert_eq!(admitted(store, &entries, 6).await, 4, "a shadow never denies");
    assert_eq!(used(store, tight.entry()).await, 2, "a shadow counts as it would if real");
    assert_eq!(used(store, loose.entry()).await, 4, "a denial costs a shadow nothing");
}

async fn denials_lead_to_a_ban(store: &dyn Store, yearly: Yearly<'_>) {
    let probe = Probe::new(yearly(1));
    let entry = probe.entry().with_ban(ban(30, "1h", "2h"));
    assert_eq!(admitted(store, &[entry], 30).await, 1);
    assert_eq!(verdict(store, Action::Peek, entry).await.banned_until(), None, "one denial short");
    assert!(verdict(store, Action::Charge, entry).await.banned_until().is_some(), "banned");
    verdict(store, Action::Clear, entry).await;
    assert_eq!(admitted(store, &[entry], 1).await, 0, "clearing counters leaves the ban");
    verdict(store, Action::Reset, entry).await;
    assert_eq!(admitted(store, &[entry], 1).await, 1, "a reset lifts the ban");
}

async fn the_near_limit_is_told_once(store: &dyn Store, yearly: Yearly<'_>) {
    let probe = Probe::new(yearly(20));
    let entry = probe.entry().with_near_limit(10);
    let mut told_at = Vec::new();
    for request in 1..=25 {
        if verdict(store, Action::Charge, entry).await.usages()[0].became_near() {
            told_at.push(request);
            verdict(store, Action::Refund, entry.with_cost(3)).await;
        }
    }
    assert_eq!(told_at, [19], "told once, though the line was crossed twice");
}

async fn no_two_names_share_a_counter(store: &dyn Store) {
    let base = Probe::new(limit("1/366d", Algorithm::Fixed));
    let long = "x".repeat(300);
    let endings =
        ["", " ", "}", "%7D", "{a}", "{}", "}:a", ":a", "\r\n", "\0", "é", "A", "a", &long];
    for rule in ["b", "a:b"] {
        for ending in endings {
            let subject = format!("{}{ending}", base.subject);
            let probe = Probe { scope: Scope::new("weir", rule), subject, ..base.clone() };
            assert_eq!(admitted(store, &[probe.entry()], 2).await, 1, "{ending:?} under {rule}");
        }
    }
}
