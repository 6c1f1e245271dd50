//! The one error that connecting can give.

use std::fmt;

/// A Redis URL that cannot be used. The text gives the cause and the fix, and never a password.
#[derive(Clone, thiserror::Error)]
#[error("the Redis URL cannot be used: {0}")]
pub struct ConnectError(pub(crate) String);

/// The same text, since this is what a `main` that returns the error prints.
impl fmt::Debug for ConnectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub(crate) fn refuse<T>(fix: &str) -> Result<T, ConnectError> {
    Err(ConnectError(fix.to_owned()))
}
