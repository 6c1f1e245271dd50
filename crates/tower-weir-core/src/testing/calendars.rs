//! Windows in a time zone, and months that start on a billing day.

use std::time::Duration;

use super::probe::{Probe, admitted, limit, used, verdict};
use super::timed::time;
use crate::Algorithm::{Calendar, Fixed};
use crate::{Action, FakeClock, Store, TimeZone, Timestamp};

/// The period, zone and billing day, a time, and the end of the window that opens then.
const WINDOWS: [(&str, &str, u8, &str, &str); 27] = [
    ("day", "Europe/Paris", 1, "2026-01-10T23:30+01", "2026-01-11T00:00+01"),
    ("day", "Pacific/Kiritimati", 1, "2026-01-10T00:00+14", "2026-01-11T00:00+14"),
    // Days of 23, 25, 24.5 and 26 hours.
    ("day", "Europe/Paris", 1, "2026-03-29T00:00+01", "2026-03-30T00:00+02"),
    ("day", "Europe/Paris", 1, "2026-10-25T00:00+02", "2026-10-26T00:00+01"),
    ("day", "Australia/Lord_Howe", 1, "2026-04-05T00:00+11", "2026-04-06T00:00+10:30"),
    ("day", "Antarctica/Troll", 1, "2026-10-25T00:00+02", "2026-10-26T00:00+00"),
    // A midnight that is skipped, one that comes twice, one that is put off, and a day that never was.
    ("day", "America/Havana", 1, "2024-03-09T12:00-05", "2024-03-10T01:00-04"),
    ("day", "America/Havana", 1, "2024-11-02T12:00-04", "2024-11-03T00:00-04"),
    ("day", "America/Havana", 1, "2024-11-03T00:00-04", "2024-11-04T00:00-05"),
    ("day", "America/Santiago", 1, "2024-04-06T23:30-03", "2024-04-07T00:00-04"),
    ("day", "Pacific/Apia", 1, "2011-12-29T12:00-10", "2011-12-31T00:00+14"),
    ("week", "America/New_York", 1, "2024-10-28T00:00-04", "2024-11-04T00:00-05"),
    ("month", "Europe/Paris", 1, "2026-10-01T00:00+02", "2026-11-01T00:00+01"),
    ("month", "Asia/Tokyo", 1, "2026-12-31T23:59+09", "2027-01-01T00:00+09"),
    ("month", "UTC", 15, "2026-12-14T23:59Z", "2026-12-15T00:00Z"),
    ("month", "UTC", 15, "2026-12-15T00:00Z", "2027-01-15T00:00Z"),
    ("month", "UTC", 31, "2026-01-31T00:00Z", "2026-02-28T00:00Z"),
    ("month", "UTC", 31, "2026-02-28T00:00Z", "2026-03-31T00:00Z"),
    ("month", "UTC", 31, "2026-04-29T12:00Z", "2026-04-30T00:00Z"),
    ("month", "UTC", 30, "2028-02-28T12:00Z", "2028-02-29T00:00Z"),
    ("month", "UTC", 29, "2100-02-01T00:00Z", "2100-02-28T00:00Z"),
    ("month", "Europe/Paris", 20, "2026-10-20T00:00+02", "2026-11-20T00:00+01"),
    // A billing day moves nothing but months.
    ("day", "UTC", 15, "2026-12-01T12:00Z", "2026-12-02T00:00Z"),
    ("12h", "Europe/Paris", 1, "2026-10-25T00:00+02", "2026-10-25T12:00+01"),
    ("hour", "Asia/Kolkata", 1, "2026-01-10T09:10+05:30", "2026-01-10T10:00+05:30"),
    ("hour", "Europe/Paris", 1, "2026-10-25T02:00+02", "2026-10-25T02:00+01"),
    ("minute", "Europe/Paris", 1, "2026-10-25T02:59+02", "2026-10-25T02:00+01"),
];

pub(super) async fn check(store: &dyn Store, clock: &FakeClock) {
    windows_end_on_the_local_calendar(store, clock).await;
    a_changed_calendar_opens_no_fresh_counter(store, clock).await;
    long_windows_hold_up_no_other_limit(store, clock).await;
}

fn zone(name: &str) -> TimeZone {
    name.parse().expect("a time zone")
}

async fn windows_end_on_the_local_calendar(store: &dyn Store, clock: &FakeClock) {
    for (period, name, day, start, end) in WINDOWS {
        let (probe, zone) = (Probe::new(limit(&format!("2/{period}"), Calendar)), zone(name));
        let entry = probe.entry().with_time_zone((name != "UTC").then_some(&zone));
        let entry = entry.with_billing_day(Some(day).filter(|day| *day > 1));
        let context = format!("a {period} in {name} from {start}");
        clock.set(time(start));
        let first = verdict(store, Action::Charge, entry).await;
        assert_eq!(first.usages()[0].resets_at(), time(end), "{context}");
        assert_eq!(admitted(store, &[entry], 2).await, 1, "{context}");
        clock.set(Timestamp::from_micros(time(end).as_micros() - 1));
        let denied = verdict(store, Action::Charge, entry).await;
        assert_eq!(denied.usages()[0].retry_at(), Some(time(end)), "{context}");
        clock.set(time(end));
        assert_eq!(admitted(store, &[entry], 3).await, 2, "{context}, at its end");
    }
}

async fn a_changed_calendar_opens_no_fresh_counter(store: &dyn Store, clock: &FakeClock) {
    let (probe, tokyo) = (Probe::new(limit("3/month", Calendar)), zone("Asia/Tokyo"));
    let moved = probe.entry().with_time_zone(Some(&tokyo)).with_billing_day(Some(12));
    clock.set(time("2026-05-10T12:00Z"));
    assert_eq!(admitted(store, &[probe.entry()], 2).await, 2);
    clock.set(time("2026-05-20T12:00Z"));
    assert_eq!(admitted(store, &[moved], 3).await, 1, "what was used stays used");
    for (now, end) in
        [("2026-05-31T23:00Z", "2026-06-01T00:00Z"), ("2026-06-01T00:00Z", "2026-06-12T00:00+09")]
    {
        clock.set(time(now));
        admitted(store, &[moved], 3).await;
        for entry in [moved, probe.entry()] {
            let denied = verdict(store, Action::Charge, entry).await;
            assert_eq!(denied.usages()[0].retry_at(), Some(time(end)), "a window keeps its end");
        }
    }
}

async fn long_windows_hold_up_no_other_limit(store: &dyn Store, clock: &FakeClock) {
    let limits = vec![limit("9/day", Calendar), limit("9/month", Calendar), limit("1/10m", Fixed)];
    let (probe, paris) =
        (Probe { limits, ..Probe::new(limit("1/day", Fixed)) }, zone("Europe/Paris"));
    let entry = probe.entry().with_time_zone(Some(&paris)).with_billing_day(Some(25));
    clock.set(time("2026-10-25T00:00+02"));
    for _ in 0..8 {
        assert_eq!(admitted(store, &[entry], 2).await, 1, "the short limit runs on");
        clock.advance(Duration::from_secs(600));
    }
    clock.set(time("2026-10-25T23:59+01"));
    assert_eq!(used(store, entry).await, 8, "the day has 25 hours");
    let month = verdict(store, Action::Peek, entry).await.usages()[1];
    assert_eq!((month.used(), month.resets_at()), (8, time("2026-11-25T00:00+01")));
}
