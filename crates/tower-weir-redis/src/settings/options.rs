//! The parameters of a URL: this store's own, and those that providers hand out for other clients.
//!
//! A parameter that says where the counters are, or whom to trust, is heeded. One that only tunes
//! another client is passed over. Any other is refused, since it may be a slip in one that matters.

use url::Url;

use crate::address::Address;
use crate::error::{ConnectError, refuse};
use crate::tls_options::TlsOptions;

/// In the form that `fold` gives. So is any name that ends in `timeout` or `backoff`.
const TUNING: &str = "family protocol resp clientname connectionname name libname libversion \
    libraryname libraryversion encoding encodingerrors decoderesponses healthcheckinterval \
    keepalive socketkeepalive nodelay lazyconnect enablereadycheck enableofflinequeue \
    maxretries maxretriesperrequest maxredirects retryonerror reconnectattempts abortconnect \
    pool poolsize poolfifo maxconnections minidleconns maxidleconns maxactiveconns \
    connmaxidletime connmaxlifetime maxconnage idlecheckfrequency persistent sslcheckhostname";

const KNOWN: &str = "there are `db`, `node` (Cluster, Sentinel), `service`, `sentinel_username`, \
    `sentinel_password` (Sentinel), and `ca`, `cert`, `key`, `server_name`, `insecure` (TLS)";

#[derive(Default)]
pub(super) struct Options {
    pub(super) nodes: Vec<Address>,
    pub(super) service: Option<String>,
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
    pub(super) database: Option<u8>,
    /// The user name and the password.
    pub(super) sentinel_login: (Option<String>, Option<String>),
    /// Whether TLS is asked for, as some clients do in place of `rediss`.
    pub(super) secure: Option<bool>,
    pub(super) tls: TlsOptions,
}

impl Options {
    /// `kind` is what follows `redis-` in the scheme.
    pub(super) fn read(url: &Url, kind: &str) -> Result<Self, ConnectError> {
        let mut options = Self::default();
        options.tls.insecure = match url.fragment() {
            None => false,
            Some("insecure") => true,
            Some(_) => return refuse("it has a `#`; write that as %23 in a password"),
        };
        for (name, value) in url.query_pairs() {
            if !options.take(&fold(&name), value.into_owned(), kind)? {
                // Before an `@`, what looks like a name may be a piece of the password.
                let is_safe = !url.query().unwrap_or_default().contains('@')
                    && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
                let which =
                    if is_safe { format!("the parameter `{name}`") } else { "a parameter".into() };
                return refuse(&format!("it has {which}, which its scheme does not take; {KNOWN}"));
            }
        }
        if options.tls.insecure && options.tls.ca.is_some() {
            return refuse("it names a `ca` and also trusts any certificate; keep one of the two");
        }
        Ok(options)
    }

    /// Returns whether the name is known.
    fn take(&mut self, name: &str, value: String, kind: &str) -> Result<bool, ConnectError> {
        match (name, kind) {
            ("node" | "addr", "cluster" | "sentinel") => match Address::parse(&value) {
                Some(address) => self.nodes.push(address),
                None => return refuse("a `node` must be HOST:PORT"),
            },
            ("node" | "addr", "") => {
                return refuse(
                    "it has a parameter for more nodes; start it with redis-cluster:// or redis-sentinel://",
                );
            }
            ("service" | "sentinelservicename" | "mastername" | "sentinelmasterid", "sentinel") => {
                self.service = Some(value);
            }
            ("sentinelusername", "sentinel") => self.sentinel_login.0 = Some(value),
            ("sentinelpassword", "sentinel") => self.sentinel_login.1 = Some(value),
            ("username" | "user", _) => self.username = Some(value),
            ("password" | "pass", _) => self.password = Some(value),
            ("db" | "database", _) => self.database = database(&value)?,
            ("ssl" | "tls", "" | "cluster" | "sentinel") => self.secure = Some(flag(&value)?),
            ("ca" | "sslcacerts", _) => self.tls.ca = Some(value.into()),
            ("cert" | "sslcertfile", _) => self.tls.cert = Some(value.into()),
            ("key" | "sslkeyfile", _) => self.tls.key = Some(value.into()),
            ("servername", _) => self.tls.server_name = Some(value),
            ("insecure" | "skipverify", _) => self.tls.insecure = flag(&value)?,
            ("sslcertreqs" | "verifypeer", _) => {
                self.tls.insecure = matches!(&*fold(&value), "none" | "certnone");
            }
            _ => {
                let is_a_wait = name.ends_with("timeout") || name.ends_with("backoff");
                return Ok(is_a_wait || TUNING.split(' ').any(|known| known == name));
            }
        }
        Ok(true)
    }
}

/// Clients spell one name as `client_name`, `clientName` and `client-name`.
fn fold(name: &str) -> String {
    name.replace(['_', '-'], "").to_ascii_lowercase()
}

fn flag(value: &str) -> Result<bool, ConnectError> {
    match &*value.to_ascii_lowercase() {
        "true" | "1" | "yes" => Ok(true),
        "false" | "0" | "no" => Ok(false),
        _ => refuse("a parameter such as `insecure` or `ssl` must be true or false"),
    }
}

pub(super) fn database(text: &str) -> Result<Option<u8>, ConnectError> {
    match text.parse() {
        Ok(number) => Ok(Some(number)),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => {
            refuse("the database must be a number from 0 to 255; in a password, write `/` as %2F")
        }
    }
}
