//! Examples of each algorithm as the clock moves.

use std::time::Duration;

use super::probe::{ALGORITHMS, Probe, admitted, ban, limit, used, verdict};
use crate::Algorithm::{Calendar, Fixed, Sliding, TokenBucket};
use crate::{Action, Clock, FakeClock, Store, Timestamp};

pub(super) async fn check(store: &dyn Store, clock: &FakeClock) {
    windows_end_where_they_should(store, clock).await;
    a_sliding_window_has_no_edge_to_burst_across(store, clock).await;
    a_bucket_is_exact_at_any_rate(store, clock).await;
    a_late_refund_makes_no_room_in_the_next_window(store, clock).await;
    a_ban_ends_on_time_however_hard_it_is_tried(store, clock).await;
    a_clock_that_steps_back_refills_nothing(store, clock).await;
}

pub(super) fn time(text: &str) -> Timestamp {
    let time: jiff::Timestamp = text.parse().expect("a time");
    Timestamp::from_micros(time.as_microsecond().unsigned_abs())
}

async fn windows_end_where_they_should(store: &dyn Store, clock: &FakeClock) {
    for (text, algorithm, start, end) in [
        ("1/minute", Fixed, "2026-03-01T12:00:45Z", "2026-03-01T12:01:45Z"),
        ("1/minute", Calendar, "2026-03-01T12:00:45Z", "2026-03-01T12:01:00Z"),
        ("1/day", Calendar, "2026-03-01T12:00:45Z", "2026-03-02T00:00:00Z"),
        ("1/week", Calendar, "2026-03-04T08:00:00Z", "2026-03-09T00:00:00Z"),
        ("1/month", Calendar, "2026-12-31T23:59:59Z", "2027-01-01T00:00:00Z"),
        ("1/month", Calendar, "2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"),
        ("1/month", Calendar, "2100-02-28T10:00:00Z", "2100-03-01T00:00:00Z"),
    ] {
        let probe = Probe::new(limit(text, algorithm));
        clock.set(time(start));
        assert_eq!(admitted(store, &[probe.entry()], 2).await, 1);
        clock.set(Timestamp::from_micros(time(end).as_micros() - 1));
        let denied = verdict(store, Action::Charge, probe.entry()).await;
        assert_eq!(
            denied.usages()[0].retry_at(),
            Some(time(end)),
            "{algorithm} {text} from {start}"
        );
        clock.set(time(end));
        assert_eq!(admitted(store, &[probe.entry()], 2).await, 1, "{algorithm} {text} at {end}");
    }
}

async fn a_sliding_window_has_no_edge_to_burst_across(store: &dyn Store, clock: &FakeClock) {
    let probe = Probe::new(limit("10/minute", Sliding));
    clock.set(time("2026-03-01T12:00:00Z"));
    for (wait, tries, expected) in [(0, 1, 1), (59, 20, 9), (1, 20, 1), (58, 20, 0), (1, 20, 9)] {
        clock.advance(Duration::from_secs(wait));
        assert_eq!(admitted(store, &[probe.entry()], tries).await, expected, "after {wait} s more");
    }
}

async fn a_bucket_is_exact_at_any_rate(store: &dyn Store, clock: &FakeClock) {
    for text in ["1/month", "7/minute", "4000/second", "1000000/second", "999999999989/366d"] {
        let probe = Probe::new(limit(text, TokenBucket));
        let (amount, period) = (probe.limits[0].amount(), probe.limits[0].period().duration());
        let all = [probe.entry().with_cost(amount)];
        assert_eq!(admitted(store, &all, 2).await, 1, "{text} starts full");
        clock.advance(period - Duration::from_micros(1));
        assert_eq!(admitted(store, &all, 1).await, 0, "{text} is not full a microsecond early");
        clock.advance(Duration::from_micros(1));
        assert_eq!(admitted(store, &all, 2).await, 1, "{text} refills in one period");
    }
}

async fn a_late_refund_makes_no_room_in_the_next_window(store: &dyn Store, clock: &FakeClock) {
    for algorithm in ALGORITHMS {
        let probe = Probe::new(limit("2/minute", algorithm));
        let charged_at = verdict(store, Action::Charge, probe.entry()).await.time();
        clock.advance(Duration::from_secs(70));
        assert_eq!(admitted(store, &[probe.entry()], 2).await, 2);
        verdict(store, Action::Refund, probe.entry().with_charged_at(Some(charged_at))).await;
        assert_eq!(used(store, probe.entry()).await, 2, "{algorithm}");
    }
}

async fn a_ban_ends_on_time_however_hard_it_is_tried(store: &dyn Store, clock: &FakeClock) {
    let probe = Probe::new(limit("1/minute", Fixed));
    let entries = [probe.entry().with_ban(ban(3, "10s", "1h"))];
    admitted(store, &entries, 3).await;
    clock.advance(Duration::from_secs(10));
    admitted(store, &entries, 2).await;
    assert_eq!(
        verdict(store, Action::Peek, entries[0]).await.banned_until(),
        None,
        "old denials lapse"
    );
    admitted(store, &entries, 1).await;
    clock.advance(Duration::from_secs(3_599));
    assert_eq!(admitted(store, &entries, 20).await, 0, "the ban outlasts the window");
    clock.advance(Duration::from_secs(1));
    assert_eq!(admitted(store, &entries, 1).await, 1, "denials during a ban do not lengthen it");
}

async fn a_clock_that_steps_back_refills_nothing(store: &dyn Store, clock: &FakeClock) {
    for algorithm in ALGORITHMS {
        for back in ["2026-03-01T11:59:50Z", "2026-03-01T11:10:00Z", "2019-01-01T00:00:00Z"] {
            let probe = Probe::new(limit("2/minute", algorithm));
            clock.set(time("2026-03-01T12:00:05Z"));
            assert_eq!(admitted(store, &[probe.entry()], 1).await, 1);
            clock.set(time(back));
            assert_eq!(
                admitted(store, &[probe.entry()], 5).await,
                1,
                "{algorithm}, back to {back}"
            );

            let denied = verdict(store, Action::Charge, probe.entry()).await;
            let retry_at = denied.usages()[0].retry_at().expect("a time to retry");
            assert!(retry_at.since(clock.now()) < Duration::from_secs(3_700), "no wait of years");
            clock.set(retry_at);
            assert_eq!(admitted(store, &[probe.entry()], 1).await, 1, "{algorithm} keeps its word");
        }
    }
}
