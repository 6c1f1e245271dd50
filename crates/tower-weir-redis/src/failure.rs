//! The ways a call to Redis can fail, told apart by what to do next.

use tower_weir_core::{StoreError, StoreErrorKind};

use crate::address::Address;

pub(crate) const USE_CLUSTER_URL: &str =
    "it is a Cluster node; start the URL with redis-cluster://";

pub(crate) const IF_SILENT: &str =
    "check the host, the port and any firewall, and whether the server needs rediss:// or redis://";

pub(crate) const NAME_THE_NODES: &str = "a Cluster node announces its endpoint as `?`; give each \
    node a cluster-announce-hostname, or set cluster-preferred-endpoint-type to ip";

const NEEDS: &str = "Redis 6.2 or later, or Valkey, is needed, with Lua scripts allowed";

const GRANT: &str = "the user needs ~NAMESPACE:* +evalsha +eval +time +mget +set +del +pttl, \
    with +cluster|slots +asking on a Cluster, and its key with +xadd +pexpire +xrevrange for an audit stream";
const CHECK_LOGIN: &str = "check USER:PASSWORD@ in the URL, with the password percent-encoded";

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
    /// Nothing ran: the keys can only be had in separate calls, for good or while their slot is moved.
    #[error("the keys cannot share a call")]
    Split,
    /// Nothing ran: the server keeps the call's keys on several shards.
    #[error("it answered CROSSSLOT")]
    CrossSlot,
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
            _ if reply.contains("CROSSSLOT") || reply.contains("same slot") => Self::CrossSlot,
            _ if reply.contains("cluster support disabled") => {
                Self::Setup("it is no Cluster node; start the URL with redis://".into())
            }
            (Some("NOPERM"), _) => Self::Refusal(format!("{}; {GRANT}", printable(reply))),
            // Inside a script the same fault has another code, and names no command.
            _ if reply.contains("user executing the script") || reply.contains("ACL failure") => {
                Self::Refusal(format!("NOPERM for a command in the script; {GRANT}"))
            }
            (Some("NOAUTH" | "WRONGPASS"), _) => {
                Self::Refusal(format!("{}; {CHECK_LOGIN}", printable(reply)))
            }
            _ if reply.contains("unknown command") && reply.to_uppercase().contains("EVAL") => {
                Self::Refusal(format!(
                    "ERR it does not know EVAL or EVALSHA; {NEEDS}, and a sentinel's URL starts with redis-sentinel://"
                ))
            }
            // From a server that knows no KEEPTTL.
            _ if reply.contains("ERR syntax error") => {
                Self::Refusal(format!("{}; {NEEDS}", printable(reply)))
            }
            _ => Self::Refusal(printable(reply)),
        }
    }

    pub(crate) fn unexpected_reply() -> Self {
        Self::Refusal(format!("something unexpected; {NEEDS}"))
    }

    pub(crate) fn shutting_down() -> Self {
        Self::Connection("the runtime is shutting down".into())
    }

    pub(crate) fn closed() -> Self {
        Self::Connection("it was closed".into())
    }

    /// Adds advice to a broken connection.
    pub(crate) fn if_hung_up(self, advice: &str) -> Self {
        match self {
            Self::Connection(cause) => Self::Connection(format!("{cause}; {advice}")),
            other => other,
        }
    }

    /// Adds advice to the refusal of a command that the server may not know.
    pub(crate) fn if_unknown(self, advice: &str) -> Self {
        match &self {
            Self::Refusal(reply) if self.is_refusal_without_code() => {
                Self::Refusal(format!("{reply}; {advice}"))
            }
            _ => self,
        }
    }

    /// Sentinels have a login of their own.
    pub(crate) fn of_a_sentinel(self) -> Self {
        let fix = "check sentinel_username and sentinel_password in the URL";
        match self {
            Self::Refusal(reply) => Self::Refusal(reply.replace(CHECK_LOGIN, fix)),
            other => other,
        }
    }

    /// Only a Cluster's URL lets a redirect be followed.
    pub(crate) fn outside_a_cluster(self) -> Self {
        match self {
            Self::Redirect { .. } => Self::Setup(USE_CLUSTER_URL.into()),
            other => other,
        }
    }

    /// Redis names its own states with a code, such as `OOM` or `LOADING`. Proxies and hosted
    /// services say what they will not do in free words, or after a bare `ERR`.
    pub(crate) fn is_refusal_without_code(&self) -> bool {
        let Self::Refusal(reply) = self else { return false };
        let code = reply.split(' ').next().unwrap_or_default();
        code == "ERR" || !code.bytes().all(|byte| byte.is_ascii_uppercase())
    }

    pub(crate) fn is_lack_of_permission(&self) -> bool {
        matches!(self, Self::Refusal(reply) if reply.starts_with("NOPERM"))
    }

    /// Whether a script did not compile, so that none of it ran.
    pub(crate) fn is_syntax_error(&self) -> bool {
        matches!(self, Self::Refusal(reply) if reply.contains("near '#'") || reply.contains("compiling script"))
    }

    /// Whether the server should be taken for down.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::Connection(_) | Self::Silence | Self::Refusal(_) | Self::Setup(_))
    }

    pub(crate) fn into_error(self) -> StoreError {
        let kind = match self {
            Self::Request(error) => return error,
            Self::Silence | Self::Split | Self::TryAgain => StoreErrorKind::Timeout,
            Self::Redirect { .. } | Self::CrossSlot => StoreErrorKind::Unsupported,
            Self::Connection(_) | Self::Refusal(_) | Self::Setup(_) => StoreErrorKind::Unavailable,
        };
        StoreError::new(kind, format!("Redis: {self}"))
    }
}

pub(crate) fn printable(reply: &str) -> String {
    reply.chars().filter(|c| !c.is_control()).take(300).collect()
}
