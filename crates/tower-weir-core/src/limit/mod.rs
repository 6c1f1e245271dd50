//! What a subject may use: so many units in a period.

mod ban;
mod parse;
mod period;

use std::fmt;

pub use ban::Ban;
pub use period::Period;

/// The largest amount or burst. With it, every sum fits the 48 bits that state keeps for one.
pub(crate) const MAX_AMOUNT: u64 = 1_000_000_000_000;

/// So many units in a period, counted by one algorithm.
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

    /// Counts with this algorithm. Any but the token bucket drops a burst set earlier.
    #[must_use]
    pub fn with_algorithm(self, algorithm: Algorithm) -> Self {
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
    /// If the bucket could hold nothing, or would take over a year to refill.
    pub fn with_burst(self, burst: u64) -> Result<Self, LimitError> {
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

    /// Units in one period.
    #[inline]
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// The most units that can be in use at once: a token bucket's burst, else the amount.
    #[inline]
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The period.
    #[inline]
    pub fn period(&self) -> Period {
        self.period
    }

    /// The algorithm.
    #[inline]
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}

/// Writes the amount and period, as in `60/minute` or `5/15m`.
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.amount, self.period)
    }
}

/// How used units come free again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// All at once, one period after the first admitted request.
    Fixed,
    /// All at once, on the UTC clock and calendar. Weeks start on Monday.
    Calendar,
    /// Each unit one period after its use, or up to a sixteenth of a period later.
    Sliding,
    /// At a steady rate of the amount per period.
    TokenBucket,
}

/// Writes the name that a policy file uses.
impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fixed => "fixed",
            Self::Calendar => "calendar",
            Self::Sliding => "sliding",
            Self::TokenBucket => "token-bucket",
        })
    }
}

/// A limit, period, algorithm or ban that cannot be used. The text gives the cause and the fix.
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
