//! The ways in which logs write the time.

use std::ops::Range;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::unreadable::Unreadable;

const SECOND: u64 = 1_000_000;
/// From 1990 until 2200, where the limiter's clock stops. Other times are a misread field.
const PLAUSIBLE: Range<u64> = 631_152_000 * SECOND..7_258_118_400 * SECOND;

/// Reads times. It remembers the last, since a busy log repeats it.
#[derive(Default)]
pub(super) struct Times {
    last_text: Vec<u8>,
    last: Option<u64>,
    guessed_zone: bool,
}

impl Times {
    /// Microseconds since the epoch.
    pub(super) fn parse(&mut self, text: &[u8]) -> Result<u64, Unreadable> {
        if text != self.last_text {
            text.clone_into(&mut self.last_text);
            self.last = str::from_utf8(text).ok().and_then(|text| self.parse_new(text));
        }
        self.last.ok_or(Unreadable::Time)
    }

    pub(super) fn has_guessed_zone(&self) -> bool {
        self.guessed_zone
    }

    fn parse_new(&mut self, text: &str) -> Option<u64> {
        let time = if text.contains('/') {
            let text = text.trim_matches(['[', ']']);
            match Timestamp::strptime("%d/%b/%Y:%H:%M:%S%.f %z", text) {
                Ok(time) => time,
                Err(_) => self.as_utc(DateTime::strptime("%d/%b/%Y:%H:%M:%S%.f", text).ok()?)?,
            }
        } else if !text.contains(':') {
            return epoch(text);
        } else if text.starts_with(|first: char| first.is_ascii_alphabetic()) {
            self.as_utc(latest_without_year(text)?)?
        } else if let Ok(time) = text.parse() {
            time
        } else if let Ok(time) = Timestamp::strptime("%Y-%m-%d %H:%M:%S%.f %z", text) {
            time
        } else {
            self.as_utc(text.parse().ok()?)?
        };
        u64::try_from(time.as_microsecond()).ok().filter(|time| PLAUSIBLE.contains(time))
    }

    fn as_utc(&mut self, time: DateTime) -> Option<Timestamp> {
        self.guessed_zone = true;
        Offset::UTC.to_timestamp(time).ok()
    }
}

/// Whether the word starts like `2026-03-01T12:`.
pub(super) fn is_iso(word: &[u8]) -> bool {
    matches!(word, [b'1' | b'2', _, _, _, b'-', _, _, b'-', _, _, b'T', _, _, b':', ..])
}

/// Syslog's `Mar  1 12:00:00`, in the last year in which it is not still to come.
fn latest_without_year(text: &str) -> Option<DateTime> {
    // The log's zone may be up to a day ahead.
    let latest = Offset::UTC.to_datetime(Timestamp::now()).tomorrow().ok()?;
    let in_year = |year| DateTime::strptime("%Y %b %d %H:%M:%S%.f", format!("{year} {text}")).ok();
    (0..=4).filter_map(|ago| in_year(latest.year() - ago)).find(|time| *time <= latest)
}

/// Seconds, milliseconds, microseconds or nanoseconds. At most one of them gives a plausible date.
fn epoch(text: &str) -> Option<u64> {
    let number: f64 = text.parse().ok()?;
    let in_micros = [1e6, 1e3, 1.0, 1e-3].map(|scale| (number * scale).round() as u64);
    in_micros.into_iter().find(|time| PLAUSIBLE.contains(time))
}
