//! What a URL says about where Redis is.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use tower_weir_core::Clock;
use url::Url;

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Single,
    Cluster,
    Sentinel { service: String },
}

/// Has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Default)]
pub(crate) struct Login {
    pub(crate) username: Option<String>,
    pub(crate) password: Option<String>,
    pub(crate) database: Option<u8>,
}

pub(crate) struct Settings {
    pub(crate) shape: Shape,
    /// The server, or the Cluster nodes or sentinels to ask first. Never empty.
    pub(crate) seeds: Vec<Address>,
    pub(crate) login: Login,
    pub(crate) sentinel_login: Login,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<fred::types::config::TlsConfig>,
    /// A test's stand-in for the server's clock.
    pub(crate) clock: Option<Arc<dyn Clock>>,
}

/// The files named by `ca`, `cert` and `key`.
#[derive(Default, PartialEq)]
pub(crate) struct TlsFiles {
    pub(crate) ca: Option<PathBuf>,
    pub(crate) cert: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
}

fn refuse<T>(fix: &str) -> Result<T, ConnectError> {
    Err(ConnectError(fix.to_owned()))
}

impl Settings {
    pub(crate) fn parse(url: &str) -> Result<Self, ConnectError> {
        if !url.contains(":/") {
            return refuse("it is empty or has no scheme; write it like redis://127.0.0.1:6379");
        }
        // No error quotes the URL: a password with a bare `/` or `?` ends up in any part of it.
        let url = Url::parse(url.trim()).map_err(|error| {
            ConnectError(format!(
                "{error}; write redis://USER:PASSWORD@HOST:PORT, with the password percent-encoded"
            ))
        })?;
        if url.fragment().is_some() {
            return refuse("it has a `#`; write that as %23 in a password");
        }
        let scheme = url.scheme().replace("valkey", "redis");
        let (secure, kind) = match scheme.split_once(['-', '+']).unwrap_or((&scheme, "")) {
            ("redis", kind @ ("" | "cluster" | "sentinel" | "unix")) => (false, kind),
            ("rediss", kind @ ("" | "cluster" | "sentinel")) => (true, kind),
            ("unix", "") => (false, "unix"),
            _ => {
                return refuse(
                    "it must start with redis://, rediss://, redis-cluster://, redis-sentinel:// or redis+unix://",
                );
            }
        };

        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut login = Login {
            username: Some(decoded(url.username())).filter(|name| !name.is_empty()),
            password: url.password().map(decoded),
            database: None,
        };
        let mut seeds = match (kind, url.host_str()) {
            ("unix", _) if cfg!(unix) => vec![Address::Unix(decoded(url.path()).into())],
            ("unix", _) => return refuse("this system has no Unix sockets; use redis://HOST"),
            (_, None | Some("")) => return refuse("it names no host; write redis://HOST:PORT"),
            ("sentinel", Some(host)) => vec![Address::tcp(host, url.port().unwrap_or(26_379))],
            (_, Some(host)) => vec![Address::tcp(host, url.port().unwrap_or(6_379))],
        };
        if kind != "unix" {
            login.database = database(url.path().trim_matches('/'))?;
        }

        let (mut service, mut sentinel_login, mut files) =
            (None, Login::default(), TlsFiles::default());
        for (name, value) in url.query_pairs() {
            let value = value.into_owned();
            match (&*name, kind) {
                ("node", "cluster" | "sentinel") => match Address::parse(&value) {
                    Some(address) => seeds.push(address),
                    None => return refuse("a `node` must be HOST:PORT"),
                },
                ("service" | "sentinelServiceName", "sentinel") => service = Some(value),
                ("sentinel_username", "sentinel") => sentinel_login.username = Some(value),
                ("sentinel_password", "sentinel") => sentinel_login.password = Some(value),
                ("db", "unix") => login.database = database(&value)?,
                ("ca", _) => files.ca = Some(value.into()),
                ("cert", _) => files.cert = Some(value.into()),
                ("key", _) => files.key = Some(value.into()),
                _ => {
                    return refuse(
                        "it has a parameter that its scheme does not take; there are `node` (Cluster, Sentinel), \
                     `service`, `sentinel_username`, `sentinel_password` (Sentinel), `ca`, `cert`, `key` (TLS) and `db` (Unix socket)",
                    );
                }
            }
        }

        let shape = match (kind, service) {
            ("cluster", _) if login.database.is_some() => {
                return refuse("a Cluster has only database 0; leave the path out");
            }
            ("cluster", _) => Shape::Cluster,
            ("sentinel", Some(service)) => Shape::Sentinel { service },
            ("sentinel", None) => return refuse("it does not name the primary; add ?service=NAME"),
            _ => Shape::Single,
        };
        if !secure && files != TlsFiles::default() {
            return refuse(
                "it names certificates but would connect in plain text; start it with rediss",
            );
        }
        if secure && !cfg!(feature = "tls") {
            return refuse("TLS is not compiled in; turn on the `tls` feature of tower-weir");
        }
        Ok(Self {
            shape,
            seeds,
            login,
            sentinel_login,
            #[cfg(feature = "tls")]
            tls: secure.then(|| crate::tls::configure(&files)).transpose()?,
            clock: None,
        })
    }
}

fn database(text: &str) -> Result<Option<u8>, ConnectError> {
    match text.parse() {
        Ok(0) => Ok(None),
        Ok(number) => Ok(Some(number)),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => {
            refuse("the database must be a number from 0 to 255; in a password, write `/` as %2F")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_comes_from_a_url() {
        let single = Settings::parse("redis://app:p%40ss@[::1]/2").unwrap();
        assert_eq!(single.seeds, [Address::tcp("::1", 6379)]);
        assert_eq!(single.login.username.as_deref(), Some("app"));
        assert_eq!(
            (single.login.password.as_deref(), single.login.database),
            (Some("p@ss"), Some(2))
        );

        let sentinel = Settings::parse("valkey-sentinel://a?service=main&node=b:5000").unwrap();
        assert_eq!(sentinel.shape, Shape::Sentinel { service: "main".into() });
        assert_eq!(sentinel.seeds, [Address::tcp("a", 26379), Address::tcp("b", 5000)]);
        assert_eq!(Settings::parse("redis-cluster://a:7000").unwrap().shape, Shape::Cluster);
    }

    #[test]
    fn a_bad_url_gets_the_fix_and_keeps_its_password() {
        for (url, fix) in [
            ("http://localhost:6379", "must start with"),
            ("localhost:6379", "no scheme"),
            ("127.0.0.1:6379", "no scheme"),
            ("", "empty"),
            ("redis://:hunter2/x@host", "percent-encoded"),
            ("redis://app:12/hunter2@host", "%2F"),
            ("redis://app:12#hunter2@host", "%23"),
            ("redis://app:12?hunter2@host", "parameter"),
            ("redis-sentinel://:hunter2@host", "?service=NAME"),
            ("redis-cluster://host/3", "database 0"),
            ("redis://host?ca=ca.pem", "plain text"),
            (
                "rediss://host?ca=/no/such/file",
                if cfg!(feature = "tls") { "/no/such/file" } else { "`tls` feature" },
            ),
        ] {
            let error = Settings::parse(url).err().unwrap().to_string();
            assert!(error.contains(fix) && !error.contains("hunter2"), "{url}: {error}");
        }
    }
}
