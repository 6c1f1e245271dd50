//! A ban, as an operator sees it.

use std::time::SystemTime;

use serde::Serialize;

/// A subject that a rule's `ban` has shut out. [`Limiter::reset`](crate::Limiter::reset) lifts it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Banned {
    /// The rule's name.
    pub rule: String,
    /// Like `user:alice`.
    pub subject: String,
    /// When the ban began; RFC 3339 in JSON.
    #[serde(with = "crate::time_text")]
    pub since: SystemTime,
    /// When it ends.
    #[serde(with = "crate::time_text")]
    pub until: SystemTime,
}
