//! The ways a call to Redis can fail, told apart by what to do next.

use tower_weir_core::{StoreError, StoreErrorKind};

use crate::settings::Address;

pub(crate) const USE_CLUSTER_URL: &str =
    "it is a Cluster node; start the URL with redis-cluster://";

const GRANT: &str = "the user needs ~NAMESPACE:* +evalsha +eval +time +mget +set +del +pttl, \
    with +cluster|slots +asking on a Cluster, and its key with +xadd +pexpire for an audit stream";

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
    /// The URL does not suit the server, so trying again soon will not help.
    #[error("{0}")]
    Setup(String),
    /// The key's slot lives on another node, for good or (`asking`) while it is being moved.
    #[error("{USE_CLUSTER_URL}")]
    Redirect { to: Address, asking: bool },
    /// Nothing ran: the slot is being moved, and until that ends its keys can only be had singly.
    #[error("the keys' slot is being moved")]
    Split,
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
            (Some("TRYAGAIN"), _) => Self::Split,
            // From a proxy in front of shards, which a probe cannot tell from one server.
            (Some("CROSSSLOT"), _) => {
                Self::Request(StoreError::new(StoreErrorKind::Unsupported, USE_CLUSTER_URL))
            }
            _ if reply.contains("cluster support disabled") => {
                Self::Setup("it is no Cluster node; start the URL with redis://".into())
            }
            (Some("NOPERM"), _) => Self::Refusal(format!("{}; {GRANT}", printable(reply))),
            // Inside a script the same fault has another code, and names no command.
            _ if reply.contains("user executing the script") || reply.contains("ACL failure") => {
                Self::Refusal(format!("NOPERM for a command in the script; {GRANT}"))
            }
            _ => Self::Refusal(printable(reply)),
        }
    }

    pub(crate) fn unexpected_reply() -> Self {
        Self::Refusal("something unexpected; Redis 7.0 or later, or Valkey, is needed".into())
    }

    /// Whether the server should be taken for down.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::Connection(_) | Self::Silence | Self::Refusal(_) | Self::Setup(_))
    }

    pub(crate) fn into_error(self) -> StoreError {
        let kind = match self {
            Self::Request(error) => return error,
            Self::Silence | Self::Split | Self::TryAgain => StoreErrorKind::Timeout,
            Self::Redirect { .. } => StoreErrorKind::Unsupported,
            Self::Connection(_) | Self::Refusal(_) | Self::Setup(_) => StoreErrorKind::Unavailable,
        };
        StoreError::new(kind, format!("Redis: {self}"))
    }
}

fn printable(reply: &str) -> String {
    reply.chars().filter(|c| !c.is_control()).take(300).collect()
}
