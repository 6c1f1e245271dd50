//! Where a server listens.

use std::fmt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// Reads `host:port` as Redis writes it, where an IPv6 host may lack its brackets.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self::tcp(host, port.parse().ok()?))
    }

    pub(crate) fn tcp(host: &str, port: u16) -> Self {
        Self::Tcp { host: host.trim_matches(['[', ']']).to_owned(), port }
    }

    /// A Cluster that is set to announce host names writes `?` for a node that was given none.
    pub(crate) fn is_nameless(&self) -> bool {
        matches!(self, Self::Tcp { host, .. } if host == "?")
    }

    pub(crate) fn port(&self) -> Option<u16> {
        match self {
            Self::Tcp { port, .. } => Some(*port),
            Self::Unix(_) => None,
        }
    }

    /// A Cluster node leaves the host out to mean the one it was reached at.
    pub(crate) fn or_host_of(self, source: &Self) -> Self {
        match (self, source) {
            (Self::Tcp { host, port }, Self::Tcp { host: known, .. }) if host.is_empty() => {
                Self::tcp(known, port)
            }
            (address, _) => address,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}
