use std::time::Duration;

use super::*;
use crate::{Action, Entry, FakeClock, Limit, Outcome, Scope, StoreError, StoreErrorKind};

fn store(capacity: usize) -> (MemoryStore, FakeClock) {
    let clock = FakeClock::new();
    (MemoryStore::builder().capacity(capacity).clock(clock.clone()).build(), clock)
}

fn charge(store: &MemoryStore, subjects: &[&str], limit: &str) -> Result<Outcome, StoreError> {
    let (scope, limits) = (Scope::new("weir", "rule"), [limit.parse::<Limit>().unwrap()]);
    let entries: Vec<_> =
        subjects.iter().map(|subject| Entry::new(&scope, subject, &limits)).collect();
    store.apply(&Operation::new(Action::Charge, &entries)).take_ready().unwrap()
}

fn used(outcome: Result<Outcome, StoreError>) -> u64 {
    outcome.unwrap().verdicts()[0].usages()[0].used()
}

#[cfg(feature = "testing")]
#[tokio::test]
async fn it_conforms() {
    let (store, clock) = store(1_000_000);
    crate::testing::check_store(&store).await;
    crate::testing::check_store_over_time(&store, &clock).await;
    crate::testing::check_local_calendars(&store, &clock).await;
    crate::testing::check_places(&store, &clock).await;
    crate::testing::check_patience(&store, &clock).await;
}

#[test]
fn a_subject_that_holds_a_place_is_neither_swept_nor_evicted() {
    let (store, clock) = store(2);
    let (scope, limits) = (Scope::new("weir", "rule"), [Limit::in_flight(5).unwrap()]);
    let entries = [Entry::new(&scope, "streaming", &limits).with_place(Some(crate::Place::new()))];
    let apply = |action| store.apply(&Operation::new(action, &entries)).take_ready().unwrap();
    apply(Action::Charge).unwrap();
    clock.advance(Duration::from_secs(400 * 86_400));
    store.0.sweep();
    for subject in 0..50 {
        charge(&store, &[&subject.to_string()], "2/minute").unwrap();
    }
    assert_eq!(used(apply(Action::Peek)), 1);
    assert_eq!(used(apply(Action::Release)), 0);
    store.0.sweep();
    assert_eq!(store.len(), 1);
}

#[test]
fn threads_together_get_exactly_the_limit() {
    let (store, _) = store(1_000_000);
    let run = |subjects: [&str; 2]| {
        (0..2_000).filter(|_| charge(&store, &subjects, "1500/hour").unwrap().is_admitted()).count()
    };
    let admitted: usize = std::thread::scope(|threads| {
        let orders = [["a", "b"], ["b", "a"], ["a", "c"], ["c", "a"]];
        orders
            .map(|order| threads.spawn(move || run(order)))
            .map(|thread| thread.join().unwrap())
            .iter()
            .sum()
    });
    assert_eq!(admitted, 1_500);
}

#[test]
fn idle_subjects_are_freed_with_no_further_traffic() {
    let (store, clock) = store(1_000_000);
    for subject in 0..10_000 {
        charge(&store, &[&subject.to_string()], "5/minute").unwrap();
    }
    charge(&store, &["stays"], "5/hour").unwrap();
    assert_eq!(store.len(), 10_001);
    clock.advance(Duration::from_secs(60));
    for _ in 0..600 {
        if store.len() > 1 {
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    assert_eq!(store.len(), 1);
    assert_eq!(used(charge(&store, &["stays"], "5/hour")), 2);
}

#[test]
fn a_flood_of_new_subjects_frees_no_exhausted_or_busy_caller() {
    for capacity in [100, 20_000] {
        let (store, _) = store(capacity);
        for _ in 0..5 {
            charge(&store, &["exhausted"], "5/minute").unwrap();
        }
        for _ in 0..3 {
            charge(&store, &["busy"], "5/minute").unwrap();
        }
        for subject in 0..capacity * 3 {
            assert!(charge(&store, &[&subject.to_string()], "5/minute").unwrap().is_admitted());
        }
        assert_eq!(store.len(), capacity);
        assert!(!charge(&store, &["exhausted"], "5/minute").unwrap().is_admitted());
        assert_eq!(used(charge(&store, &["busy"], "5/minute")), 4);
    }
}

#[test]
fn a_store_full_of_exhausted_subjects_refuses_a_new_one_and_charges_nothing() {
    let (store, clock) = store(3);
    charge(&store, &["a", "b"], "1/minute").unwrap();
    charge(&store, &["known"], "5/hour").unwrap();
    let error = charge(&store, &["known", "new"], "5/hour").unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Full);
    clock.advance(Duration::from_secs(60));
    assert_eq!(used(charge(&store, &["known", "new"], "5/hour")), 2);
}

#[test]
fn a_shadow_that_finds_no_room_fails_no_other_entry() {
    let (store, _) = store(2);
    charge(&store, &["exhausted"], "1/minute").unwrap();
    let (scope, limits) = (Scope::new("weir", "rule"), ["5/hour".parse().unwrap()]);
    charge(&store, &["known"], "5/hour").unwrap();
    let entries = [
        Entry::new(&scope, "known", &limits),
        Entry::new(&scope, "new", &limits).with_shadow(true),
    ];
    let outcome =
        store.apply(&Operation::new(Action::Charge, &entries)).take_ready().unwrap().unwrap();
    assert!(outcome.is_admitted() && !outcome.verdicts()[1].is_known());
    assert_eq!(used(charge(&store, &["known"], "5/hour")), 3);
}

#[test]
fn the_last_place_goes_to_an_entry_that_is_no_shadow() {
    let (store, _) = store(1);
    let (scope, limits) = (Scope::new("weir", "rule"), ["5/hour".parse().unwrap()]);
    let entries = [
        Entry::new(&scope, "trial", &limits).with_shadow(true),
        Entry::new(&scope, "real", &limits),
    ];
    store.apply(&Operation::new(Action::Charge, &entries)).take_ready().unwrap().unwrap();
    assert_eq!(used(charge(&store, &["real"], "5/hour")), 2);
}

#[test]
fn the_default_capacity_is_a_million() {
    let store = MemoryStore::new();
    store.0.len.store(999_999, Ordering::Relaxed);
    assert_eq!([store.0.reserve(), store.0.reserve()], [true, false]);
}

#[test]
fn operations_on_many_shards_charge_each_subject_once() {
    let (store, _) = store(1_000_000);
    let names: Vec<_> = (0..500).map(|subject| subject.to_string()).collect();
    let subjects: Vec<_> = names.iter().map(String::as_str).collect();
    charge(&store, &subjects[..250], "5/hour").unwrap();
    let outcome = charge(&store, &subjects, "5/hour").unwrap();
    for (subject, verdict) in outcome.verdicts().iter().enumerate() {
        let before = u64::from(subject < 250);
        assert_eq!(verdict.usages()[0].used(), before + 1);
        assert_eq!(used(charge(&store, &[subjects[subject]], "5/hour")), before + 2);
    }
}

#[test]
fn a_new_subject_that_is_not_charged_takes_no_place() {
    let (store, _) = store(10);
    charge(&store, &["exhausted"], "1/minute").unwrap();
    assert!(!charge(&store, &["exhausted", "new", "newer"], "1/minute").unwrap().is_admitted());
    assert_eq!(store.len(), 1);
}
