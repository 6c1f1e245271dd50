//! What a URL says about where Redis is, and how to sign in there.

mod options;

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use tower_weir_core::Clock;
use url::Url;

use self::options::Options;
use crate::activity::Activity;
use crate::address::Address;
use crate::error::{ConnectError, refuse};
use crate::password::Password;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// One address, which may be a proxy's.
    Single,
    Cluster,
    Sentinel {
        service: String,
    },
}

/// Has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Default)]
pub(crate) struct Login {
    pub(crate) username: Option<String>,
    pub(crate) password: Option<Password>,
    pub(crate) database: Option<u8>,
}

/// What all of a store's connections share.
pub(crate) struct Settings {
    pub(crate) shape: Shape,
    /// The server, or the Cluster nodes or sentinels to ask first. Never empty.
    pub(crate) seeds: Vec<Address>,
    pub(crate) login: Login,
    pub(crate) sentinel_login: Login,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<crate::tls::Tls>,
    /// Whether the URL turns the check of the server's certificate off.
    pub(crate) is_insecure: bool,
    pub(crate) activity: Arc<Activity>,
    /// A test's stand-in for the server's clock.
    pub(crate) clock: Option<Arc<dyn Clock>>,
}

impl Settings {
    pub(crate) fn parse(url: &str) -> Result<Self, ConnectError> {
        let url = parse_url(url)?;
        let (is_rediss, kind) = read_scheme(url.scheme())?;
        let Options { nodes, service, username, password, database, sentinel_login, secure, tls } =
            Options::read(&url, kind)?;

        let first = match (kind, url.host_str()) {
            ("unix", _) if cfg!(unix) => Address::Unix(decoded(url.path()).into()),
            ("unix", _) => return refuse("this system has no Unix sockets; use redis://HOST"),
            (_, None | Some("")) => return refuse("it names no host; write redis://HOST:PORT"),
            ("sentinel", Some(host)) => Address::tcp(host, url.port().unwrap_or(26_379)),
            (_, Some(host)) => Address::tcp(host, url.port().unwrap_or(6_379)),
        };
        let seeds: Vec<_> = [first].into_iter().chain(nodes).collect();

        let path = if kind == "unix" { "" } else { url.path().trim_matches('/') };
        let named = Some(decoded(url.username())).filter(|name| !name.is_empty());
        let login = Login {
            username: either(named, username, "user names")?,
            password: either(url.password().map(decoded), password, "passwords")?
                .map(Password::Fixed),
            database: either(options::database(path)?, database, "databases")?
                .filter(|number| *number != 0),
        };
        let shape = match (kind, service) {
            ("cluster", _) if login.database.is_some() => {
                return refuse("a Cluster has only database 0; leave the path out");
            }
            ("cluster", _) => Shape::Cluster,
            ("sentinel", Some(service)) => Shape::Sentinel { service },
            ("sentinel", None) => return refuse("it does not name the primary; add ?service=NAME"),
            _ => Shape::Single,
        };

        let secure = match secure {
            Some(false) if is_rediss => {
                return refuse("it asks both for and against TLS; leave the parameter out");
            }
            asked => asked.unwrap_or(is_rediss),
        };
        if !secure && tls != crate::tls_options::TlsOptions::default() {
            return refuse(
                "it has settings for TLS but would connect in plain text; start it with rediss",
            );
        }
        if secure && !cfg!(feature = "tls") {
            return refuse("TLS is not compiled in; turn on the `tls` feature of tower-weir");
        }
        let (username, password) = sentinel_login;
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: secure.then(|| crate::tls::Tls::new(&tls, &seeds)).transpose()?,
            is_insecure: tls.insecure,
            shape,
            seeds,
            login,
            sentinel_login: Login {
                username,
                password: password.map(Password::Fixed),
                database: None,
            },
            activity: Arc::default(),
            clock: None,
        })
    }
}

/// No error quotes the URL: a password with a bare `/` or `?` ends up in any part of it.
fn parse_url(url: &str) -> Result<Url, ConnectError> {
    if !url.contains("://") && url.contains(",password=") {
        return refuse(
            "it is a .NET connection string; write rediss://:PASSWORD@HOST:PORT, with the password percent-encoded",
        );
    }
    if !url.contains(":/") {
        return refuse("it is empty or has no scheme; write it like redis://127.0.0.1:6379");
    }
    Url::parse(url.trim()).map_err(|error| {
        ConnectError(format!(
            "{error}; write redis://USER:PASSWORD@HOST:PORT, with the password percent-encoded"
        ))
    })
}

/// Whether it asks for TLS, and what follows `redis-`.
fn read_scheme(scheme: &str) -> Result<(bool, &'static str), ConnectError> {
    const SCHEMES: &str = "it must start with redis://, rediss://, redis-cluster://, redis-sentinel:// or redis+unix://";
    let scheme = scheme.replace("valkey", "redis");
    match scheme.split_once(['-', '+']).unwrap_or((&scheme, "")) {
        ("redis", "unix") | ("unix", "") => Ok((false, "unix")),
        (name @ ("redis" | "rediss"), kind) => ["", "cluster", "sentinel"]
            .into_iter()
            .find(|known| *known == kind)
            .map_or_else(|| refuse(SCHEMES), |kind| Ok((name == "rediss", kind))),
        ("https", _) => refuse(&format!("{SCHEMES}; a provider's REST address will not do")),
        _ => refuse(SCHEMES),
    }
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// What the URL may say in its usual place or as a parameter.
fn either<T: PartialEq>(
    usual: Option<T>,
    parameter: Option<T>,
    what: &str,
) -> Result<Option<T>, ConnectError> {
    match (usual, parameter) {
        (Some(one), Some(other)) if one != other => {
            refuse(&format!("it gives two {what}; leave the parameter out"))
        }
        (usual, parameter) => Ok(usual.or(parameter)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn password(settings: &Settings) -> Option<String> {
        settings.login.password.as_ref().and_then(Password::last_known)
    }

    #[test]
    fn the_options_of_other_clients_are_heeded_or_do_no_harm() {
        let tuned = "redis://h?family=0&protocol=3&dial_timeout=3&clientName=a&pool-size=4";
        assert_eq!(Settings::parse(tuned).unwrap().seeds, [Address::tcp("h", 6379)]);

        let signed = Settings::parse("redis://h?db=3&username=app&password=p%40ss").unwrap();
        assert_eq!(signed.login.username.as_deref(), Some("app"));
        assert_eq!((password(&signed).as_deref(), signed.login.database), (Some("p@ss"), Some(3)));

        let cluster = Settings::parse("redis-cluster://a:1?addr=b:2").unwrap();
        assert_eq!(cluster.seeds, [Address::tcp("a", 1), Address::tcp("b", 2)]);
        let sentinel = Settings::parse("redis-sentinel://a?master_name=main").unwrap();
        assert_eq!(sentinel.shape, Shape::Sentinel { service: "main".into() });
    }

    #[test]
    fn every_shape_comes_from_a_url() {
        let single = Settings::parse("redis://app:p%40ss@[::1]/2").unwrap();
        assert_eq!(single.seeds, [Address::tcp("::1", 6379)]);
        assert_eq!(single.login.username.as_deref(), Some("app"));
        assert_eq!((password(&single).as_deref(), single.login.database), (Some("p@ss"), Some(2)));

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
            ("redis://host?ssl_cert_reqs=none", "plain text"),
            ("redis://host?keyPrefix=app", "`keyPrefix`"),
            ("redis://app:12?hunter2=x@host", "parameter"),
            ("redis://host/1?db=2", "two databases"),
            ("redis://:hunter2@host?password=other", "two passwords"),
            ("redis://host?node=other:1", "redis-cluster://"),
            ("rediss://host?ssl=false", "both for and against TLS"),
            ("rediss://host?insecure=perhaps", "true or false"),
            ("rediss://host?insecure=true&ca=ca.pem", "keep one"),
            ("host:6380,password=hunter2,ssl=True", "rediss://:PASSWORD@HOST:PORT"),
            ("https://:hunter2@host", "REST"),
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
