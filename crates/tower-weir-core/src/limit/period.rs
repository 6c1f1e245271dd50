//! Lengths of time, and where they end on the calendar.

use std::fmt;
use std::time::Duration;

use super::LimitError;
use crate::clock::SECOND;

const DAY: u32 = 86_400;

/// A whole number of seconds from one second to 366 days, or one month.
///
/// A month follows the calendar under [`Calendar`](super::Algorithm::Calendar) and is 30 days
/// everywhere else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Period(u32);

impl Period {
    /// One second.
    pub const SECOND: Self = Self(1);
    /// One minute.
    pub const MINUTE: Self = Self(60);
    /// One hour.
    pub const HOUR: Self = Self(3_600);
    /// One day.
    pub const DAY: Self = Self(DAY);
    /// One month.
    pub const MONTH: Self = Self(0);

    pub(crate) const LONGEST: Self = Self(366 * DAY);

    /// A period of so many seconds.
    ///
    /// # Errors
    ///
    /// If it is zero or over 366 days.
    pub fn from_secs(seconds: u64) -> Result<Self, LimitError> {
        match u32::try_from(seconds) {
            Ok(seconds) if (1..=Self::LONGEST.0).contains(&seconds) => Ok(Self(seconds)),
            _ => Err(LimitError::new("a period must be from one second to 366 days, like `15m`")),
        }
    }

    /// The length; 30 days for a month.
    #[inline]
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.seconds())
    }

    /// The number that names this period in stored state: its seconds, or 0 for a month.
    #[inline]
    pub(crate) fn id(self) -> u32 {
        self.0
    }

    pub(crate) fn from_id(id: u32) -> Option<Self> {
        (id <= Self::LONGEST.0).then_some(Self(id))
    }

    #[inline]
    fn seconds(self) -> u64 {
        u64::from(if self == Self::MONTH { 30 * DAY } else { self.0 })
    }

    #[inline]
    pub(crate) fn micros(self) -> u64 {
        self.seconds() * SECOND
    }

    /// The longest that a window of this period can stay open, unless the clocks change in it.
    pub(crate) fn longest_window(self) -> u64 {
        if self == Self::MONTH { 31 * Self::DAY.micros() } else { self.micros() }
    }
}

/// Writes `second`, `minute`, `hour`, `day` or `month`, else the likes of `15m`.
impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::SECOND => f.write_str("second"),
            Self::MINUTE => f.write_str("minute"),
            Self::HOUR => f.write_str("hour"),
            Self::DAY => f.write_str("day"),
            Self::MONTH => f.write_str("month"),
            Self(seconds) if seconds.is_multiple_of(DAY) => write!(f, "{}d", seconds / DAY),
            Self(seconds) if seconds.is_multiple_of(3_600) => write!(f, "{}h", seconds / 3_600),
            Self(seconds) if seconds.is_multiple_of(60) => write!(f, "{}m", seconds / 60),
            Self(seconds) => write!(f, "{seconds}s"),
        }
    }
}
