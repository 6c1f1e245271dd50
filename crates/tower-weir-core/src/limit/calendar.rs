//! Where a subject's calendar windows end.

use jiff::civil::Date;
use jiff::tz::Offset;

use super::{Period, TimeZone};

/// By default that of UTC, with months that start on the first.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Calendar<'a> {
    pub(crate) zone: Option<&'a TimeZone>,
    /// From 1 to 31.
    pub(crate) billing_day: Option<u8>,
}

impl Calendar<'_> {
    /// The first boundary of `period` after `now`.
    pub(crate) fn next_boundary(self, period: Period, now: u64) -> u64 {
        let Some(zone) = self.zone.filter(|_| period.micros() >= Period::HOUR.micros()) else {
            return self.next_on_the_clock(period, now);
        };
        let reading = zone.reading_at(now);
        let next = self.next_on_the_clock(period, reading);
        // An hour that the clocks repeat is an hour of its own, not the second half of a long one.
        if period == Period::HOUR { now + (next - reading) } else { zone.reaches(next, now) }
    }

    /// The same on a clock that never changes.
    fn next_on_the_clock(self, period: Period, reading: u64) -> u64 {
        let span = period.micros();
        if period == Period::MONTH {
            return next_month(reading, self.billing_day.unwrap_or(1)).unwrap_or(reading + span);
        }
        // The epoch fell on a Thursday, three days into its week.
        let day = Period::DAY.micros();
        let lead = if span.is_multiple_of(7 * day) { 3 * day } else { 0 };
        reading + span - (reading + lead) % span
    }
}

fn next_month(reading: u64, billing_day: u8) -> Option<u64> {
    let reading = jiff::Timestamp::from_microsecond(reading.try_into().ok()?).ok()?;
    let today = Offset::UTC.to_datetime(reading).date();
    let start_in = |month: Date| {
        Date::new(month.year(), month.month(), month.days_in_month().min(billing_day as i8)).ok()
    };
    let next = match start_in(today)? {
        start if start > today => start,
        _ => start_in(today.last_of_month().tomorrow().ok()?)?,
    };
    Offset::UTC.to_timestamp(next.at(0, 0, 0, 0)).ok()?.as_microsecond().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn boundary(period: &str, after: &str) -> String {
        let now = after.parse::<jiff::Timestamp>().unwrap().as_microsecond();
        let next = Calendar::default().next_boundary(period.parse().unwrap(), now as u64);
        jiff::Timestamp::from_microsecond(next as i64).unwrap().to_string()
    }

    #[test]
    fn boundaries_follow_the_utc_calendar() {
        assert_eq!(boundary("15m", "2026-03-01T12:07:00Z"), "2026-03-01T12:15:00Z");
        assert_eq!(boundary("day", "2026-03-01T00:00:00Z"), "2026-03-02T00:00:00Z");
        assert_eq!(boundary("week", "2026-03-01T12:00:00Z"), "2026-03-02T00:00:00Z");
        assert_eq!(boundary("month", "2028-02-29T23:59:59Z"), "2028-03-01T00:00:00Z");
        assert_eq!(boundary("month", "2026-12-01T00:00:00Z"), "2027-01-01T00:00:00Z");
    }

    #[test]
    fn in_every_zone_a_day_ends_at_the_first_moment_of_the_next() {
        let start: jiff::Timestamp = "2026-01-01T00:00:00Z".parse().unwrap();
        let mut zones = 0;
        for name in jiff::tz::db().available() {
            let Ok(zone) = name.as_str().parse::<TimeZone>() else { continue };
            let (theirs, calendar) = (
                jiff::tz::TimeZone::get(name.as_str()).unwrap(),
                Calendar { zone: Some(&zone), billing_day: None },
            );
            let date = |micros: u64| {
                theirs.to_datetime(jiff::Timestamp::from_microsecond(micros as i64).unwrap()).date()
            };
            for change in theirs.following(start).take(4) {
                let change = change.timestamp().as_microsecond() as u64;
                for hours in 0..50 {
                    let now = change - Period::DAY.micros() + hours * Period::HOUR.micros() / 2;
                    let ends = calendar.next_boundary(Period::DAY, now);
                    assert_eq!(
                        (date(ends - 1), date(ends) > date(now)),
                        (date(now), true),
                        "{name}"
                    );
                }
            }
            zones += 1;
        }
        assert!(zones > 300);
    }
}
