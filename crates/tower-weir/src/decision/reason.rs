//! The kinds of refusal.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The kinds of [`Refusal`](crate::Refusal).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// The cost does not fit a limit.
    LimitExceeded,
    /// The subject is banned.
    Banned,
    /// A part of the rule's key is absent.
    IdentityMissing,
    /// The store or a resolver failed.
    StoreUnavailable,
}

/// Writes the spelling of audit events, like `limit_exceeded`.
impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LimitExceeded => "limit_exceeded",
            Self::Banned => "banned",
            Self::IdentityMissing => "identity_missing",
            Self::StoreUnavailable => "store_unavailable",
        })
    }
}
