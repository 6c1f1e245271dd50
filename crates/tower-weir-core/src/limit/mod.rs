//! What a subject may use: so many units in a period.

mod ban;
mod calendar;
mod parse;
mod period;
mod zone;

use std::fmt;

pub use ban::Ban;
pub(crate) use calendar::Calendar;
pub use period::Period;
pub use zone::TimeZone;

/// The largest amount or burst. With it, every sum fits the 48 bits that state keeps for one.
pub(crate) const MAX_AMOUNT: u64 = 1_000_000_000_000;

/// So many units in a period, counted by one algorithm, or so many requests [at once](Self::in_flight).
///
/// ```
/// use tower_weir_core::{Algorithm, Limit, Period};
///
/// let login: Limit = "5 per 15 minutes".parse()?;
/// assert_eq!(login, Limit::new(5, "15m".parse()?)?);
///
/// let steady = Limit::new(50, Period::SECOND)?.with_burst(100)?;
/// assert_eq!((steady.algorithm(), steady.capacity()), (Algorithm::TokenBucket, 100));
/// # Ok::<(), tower_weir_core::LimitError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Limit {
    amount: u64,
    capacity: u64,
    period: Period,
    algorithm: Algorithm,
    /// Whether the algorithm was asked for, as opposed to following from the period.
    chosen: bool,
}

impl Limit {
    /// `amount` units each `period`: on the calendar for a day or a month, else in a fixed window.
    ///
    /// # Errors
    ///
    /// If the amount is over a million million.
    pub fn new(amount: u64, period: Period) -> Result<Self, LimitError> {
        if amount > MAX_AMOUNT {
            return Err(LimitError::too_large(amount));
        }
        let algorithm = match period {
            Period::DAY | Period::MONTH => Algorithm::Calendar,
            _ => Algorithm::Fixed,
        };
        Ok(Self { amount, capacity: amount, period, algorithm, chosen: false })
    }

    /// At most `places` requests at once. Each takes one place, whatever its cost, until it is
    /// [released](crate::Action::Release).
    ///
    /// It has a counter of its own, so it can stand beside a limit of any period.
    ///
    /// # Errors
    ///
    /// If there are over a million million places.
    pub fn in_flight(places: u64) -> Result<Self, LimitError> {
        let limit = Self::new(places, Period::SECOND)?;
        Ok(Self { algorithm: Algorithm::InFlight, chosen: true, ..limit })
    }

    /// Counts with this algorithm. Any but the token bucket drops a burst set earlier.
    ///
    /// It changes no limit into or out of one [in flight](Self::in_flight).
    #[must_use]
    pub fn with_algorithm(self, algorithm: Algorithm) -> Self {
        if self.is_in_flight() || algorithm == Algorithm::InFlight {
            return self;
        }
        let capacity =
            if algorithm == Algorithm::TokenBucket { self.capacity } else { self.amount };
        Self { algorithm, capacity, chosen: true, ..self }
    }

    /// Counts with this algorithm, unless one was already chosen.
    #[must_use]
    pub fn or_algorithm(self, algorithm: Algorithm) -> Self {
        if self.chosen { self } else { self.with_algorithm(algorithm) }
    }

    /// Makes this a token bucket that holds `burst` units.
    ///
    /// # Errors
    ///
    /// If the bucket could hold nothing, or would take over a year to refill, or if the limit is
    /// one in flight.
    pub fn with_burst(self, burst: u64) -> Result<Self, LimitError> {
        if self.is_in_flight() {
            return Err(LimitError::new(format!(
                "`{self}` is no rate, so it can have no burst; leave the burst out, or raise the number"
            )));
        }
        if burst > MAX_AMOUNT {
            return Err(LimitError::too_large(burst));
        }
        if burst == 0 || self.amount == 0 {
            return Err(LimitError::new(
                "a burst needs an amount and a size of at least 1; to deny everything, write `0/minute` alone",
            ));
        }
        let refill = u128::from(burst) * u128::from(self.period.micros());
        if refill > u128::from(self.amount) * u128::from(Period::LONGEST.micros()) {
            return Err(LimitError::new(format!(
                "a burst of {burst} takes over a year to refill at {self}; lower the burst or raise the amount"
            )));
        }
        Ok(Self { capacity: burst, ..self.with_algorithm(Algorithm::TokenBucket) })
    }

    /// Units in one period, or places in flight.
    #[inline]
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// The most units that can be in use at once: a token bucket's burst, else the amount.
    #[inline]
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The period. A limit in flight has none, and gives a second: the wait that it suggests.
    #[inline]
    pub fn period(&self) -> Period {
        self.period
    }

    /// The algorithm.
    #[inline]
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Whether it counts requests [at once](Self::in_flight).
    #[inline]
    pub fn is_in_flight(&self) -> bool {
        self.algorithm == Algorithm::InFlight
    }
}

/// Writes the amount and period, as in `60/minute`, `5/15m` or `3 in flight`.
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_in_flight() {
            return write!(f, "{} in flight", self.amount);
        }
        write!(f, "{}/{}", self.amount, self.period)
    }
}

/// How used units come free again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// All at once, one period after the first admitted request.
    Fixed,
    /// All at once, on the clock and calendar of UTC, or of the entry's
    /// [time zone](crate::Entry::with_time_zone). Weeks start on Monday.
    Calendar,
    /// Each unit one period after its use, or up to a sixteenth of a period later.
    Sliding,
    /// At a steady rate of the amount per period.
    TokenBucket,
    /// Each when its request ends. Only [`Limit::in_flight`] has it; a rule cannot choose it.
    InFlight,
}

/// Writes the name that a policy file uses.
impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fixed => "fixed",
            Self::Calendar => "calendar",
            Self::Sliding => "sliding",
            Self::TokenBucket => "token-bucket",
            Self::InFlight => "in-flight",
        })
    }
}

/// A limit, period, algorithm, time zone or ban that cannot be used. The text gives the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LimitError(String);

impl LimitError {
    fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    fn too_large(amount: impl fmt::Display) -> Self {
        Self(format!(
            "{amount} is over the largest amount, {MAX_AMOUNT}; lower it or write `unlimited`"
        ))
    }
}
