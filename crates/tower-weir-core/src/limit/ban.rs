//! Shutting out a subject that keeps being denied.

use super::{LimitError, Period};

/// So many denials within a period shut the subject out of a rule for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ban {
    after: u32,
    within: Period,
    length: Period,
}

impl Ban {
    /// Bans for `length` on denial number `after`, counted over `within` from the first one.
    ///
    /// # Errors
    ///
    /// If `after` is zero.
    pub fn new(after: u32, within: Period, length: Period) -> Result<Self, LimitError> {
        if after == 0 {
            return Err(LimitError::new("a ban cannot come after 0 denials; write 1 or more"));
        }
        Ok(Self { after, within, length })
    }

    /// The number of the denial that starts the ban.
    pub fn after(&self) -> u32 {
        self.after
    }

    /// How long denials are remembered, from the first one.
    pub fn within(&self) -> Period {
        self.within
    }

    /// How long the ban lasts.
    pub fn length(&self) -> Period {
        self.length
    }
}
