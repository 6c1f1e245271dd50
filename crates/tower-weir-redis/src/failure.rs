//! The ways a call to Redis can fail, told apart by what to do next.

use tower_weir_core::{StoreError, StoreErrorKind};

use crate::settings::Address;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The connection could not be made, or broke. A call that was in flight may have run.
    #[error("the connection failed: {0}")]
    Connection(String),
    /// Redis may be frozen or cut off. The call may have run.
    #[error("no answer in time")]
    Silence,
    /// Redis answered that it will not work: full, read-only, loading, or a refused login.
    #[error("it answered: {0}")]
    Refusal(String),
    /// The key's slot lives on another node, for good or (`asking`) while it is being moved.
    #[error("it is a Cluster node; start the URL with redis-cluster://")]
    Redirect { to: Address, asking: bool },
    /// Nothing ran, and the same call may work in a moment.
    #[error("the call could not run before its deadline")]
    TryAgain,
    /// Trouble with one request, which says nothing of the server.
    #[error(transparent)]
    Request(StoreError),
}

impl Failure {
    /// Sorts an error reply from the server at `source`.
    pub(crate) fn from_reply(reply: &str, source: &Address) -> Self {
        let mut words = reply.split(' ');
        match (words.next(), words.nth(1).and_then(Address::parse)) {
            (Some(code @ ("MOVED" | "ASK")), Some(to)) => {
                Self::Redirect { to: to.or_host_of(source), asking: code == "ASK" }
            }
            (Some("TRYAGAIN"), _) => Self::TryAgain,
            _ => Self::Refusal(reply.chars().filter(|c| !c.is_control()).take(300).collect()),
        }
    }

    pub(crate) fn unexpected_reply() -> Self {
        Self::Refusal("something unexpected; Redis 7.0 or later, or Valkey, is needed".into())
    }

    /// Whether the server should be taken for down.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::Connection(_) | Self::Silence | Self::Refusal(_))
    }

    pub(crate) fn into_error(self) -> StoreError {
        let kind = match self {
            Self::Request(error) => return error,
            Self::Silence | Self::TryAgain => StoreErrorKind::Timeout,
            Self::Redirect { .. } => StoreErrorKind::Unsupported,
            Self::Connection(_) | Self::Refusal(_) => StoreErrorKind::Unavailable,
        };
        StoreError::new(kind, format!("Redis: {self}"))
    }
}
