//! A place's clock, from the time-zone database.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use super::LimitError;
use crate::clock::SECOND;

/// The time zone in which [calendar](super::Algorithm::Calendar) windows start. Cheap to clone.
///
/// Zones are read from the system's zone files. Where there are none, as on Windows and in many
/// containers, the feature `tzdb-bundle` supplies them.
///
/// ```
/// use tower_weir_core::TimeZone;
///
/// let paris: TimeZone = "europe/paris".parse()?;
/// assert_eq!(paris.to_string(), "Europe/Paris");
/// # Ok::<(), tower_weir_core::LimitError>(())
/// ```
#[derive(Clone)]
pub struct TimeZone(jiff::tz::TimeZone);

impl TimeZone {
    fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }

    /// What the zone's clocks show at `now`, in microseconds since they showed 1970.
    pub(super) fn reading_at(&self, now: u64) -> u64 {
        now.saturating_add_signed(micros(self.0.to_offset(instant(now))))
    }

    /// The first moment after `now` at which the zone's clocks show `reading` or have jumped past it.
    pub(super) fn reaches(&self, reading: u64, now: u64) -> u64 {
        let under = |offset| reading.saturating_add_signed(-micros(offset));
        let mut reached = under(self.0.to_offset(instant(now)));
        for change in self.0.following(instant(now)) {
            let changes_at = change.timestamp().as_microsecond().unsigned_abs();
            if reached < changes_at {
                break;
            }
            reached = under(change.offset()).max(changes_at);
        }
        reached
    }
}

/// Clocks change on whole seconds.
fn instant(micros: u64) -> jiff::Timestamp {
    jiff::Timestamp::from_second((micros / SECOND) as i64).unwrap_or(jiff::Timestamp::MAX)
}

fn micros(offset: jiff::tz::Offset) -> i64 {
    i64::from(offset.seconds()) * SECOND as i64
}

/// Reads an IANA name, such as `Europe/Paris`, in any letter case.
impl FromStr for TimeZone {
    type Err = LimitError;

    fn from_str(text: &str) -> Result<Self, LimitError> {
        read(text, jiff::tz::db())
    }
}

fn read(text: &str, database: &jiff::tz::TimeZoneDatabase) -> Result<TimeZone, LimitError> {
    const GET_ZONES: &str = "install the package `tzdata`, point TZDIR at a copy of \
        /usr/share/zoneinfo, or build with the feature `tzdb-bundle`";
    let name = text.trim();
    if name.eq_ignore_ascii_case("UTC") {
        return Ok(TimeZone(jiff::tz::TimeZone::UTC));
    }
    // Some systems list their own zone as `localtime`, which would differ from host to host.
    let is_a_place = !name.eq_ignore_ascii_case("localtime");
    match database.get(name) {
        Ok(zone) if is_a_place && !zone.is_unknown() => Ok(TimeZone(zone)),
        _ if database.is_definitively_empty() => Err(LimitError::new(format!(
            "the time zone {text:?} cannot be looked up, since this system has no zone files; {GET_ZONES}"
        ))),
        _ => Err(LimitError::new(format!(
            "{text:?} is not a known time zone; write an IANA name, like `Europe/Paris` or `UTC`. \
             If it is one, this system's zone files lack it: {GET_ZONES}"
        ))),
    }
}

/// Zones are equal if their names are.
impl PartialEq for TimeZone {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for TimeZone {}

impl Hash for TimeZone {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name().hash(hasher);
    }
}

/// Writes the IANA name.
impl fmt::Display for TimeZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for TimeZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TimeZone").field(&self.name()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_in_any_letter_case() {
        let zone = |name: &str| name.parse::<TimeZone>().unwrap();
        assert_eq!(zone(" america/NEW_york ").to_string(), "America/New_York");
        assert_eq!(zone("utc").to_string(), "UTC");
        assert_eq!(zone("EUROPE/PARIS"), zone("Europe/Paris"));
        assert_ne!(zone("Europe/Berlin"), zone("Europe/Paris"));
    }

    #[test]
    fn what_names_no_zone_gets_the_fix() {
        for name in ["", "Paris", "+02:00", "Etc/Unknown", "localtime", "../zoneinfo/UTC"] {
            let error = name.parse::<TimeZone>().unwrap_err().to_string();
            assert!(error.contains("like `Europe/Paris`"), "{name}: {error}");
        }
    }

    #[test]
    fn a_system_with_no_zone_files_is_told_how_to_get_them() {
        let none = jiff::tz::TimeZoneDatabase::none();
        let error = read("Europe/Paris", &none).unwrap_err().to_string();
        assert!(["no zone files", "tzdata", "tzdb-bundle"].iter().all(|word| error.contains(word)));
        assert!(read("UTC", &none).is_ok());
    }
}
