//! What a rule counts by.
//!
//! A new kind of part is spelled here, read in `identity/key_parts.rs`, and hashed or folded in
//! `plan/subject.rs`.

use std::fmt;
use std::str::FromStr;

use http::HeaderName;

use super::client_ip::header_name;
use super::{PolicyError, Problem};

/// One part of a rule's key. Requests that agree on every part share counters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyPart {
    /// The user, else the client, else the client address.
    Actor,
    /// The user.
    User,
    /// The API client.
    Client,
    /// The organisation.
    Org,
    /// The client address, cut to its prefix.
    Ip,
    /// The same for everyone.
    Global,
    /// The method and Axum's route template, else the pattern that matched.
    Route,
    /// A path parameter.
    Param(String),
    /// A query parameter. Only its hash is stored, logged or audited.
    Query(String),
    /// A header. Only its hash is stored, logged or audited.
    Header(HeaderName),
    /// A claim, by name or JSON pointer.
    Claim(String),
    /// The user and this path parameter, in either order.
    Pair(String),
    /// What the function [registered](crate::LimiterBuilder::key_part) under this name returns.
    Custom(String),
    /// A field of a JSON or URL-encoded body, by name, dotted path or JSON pointer; trimmed and in
    /// lower case. Only its hash is stored, logged or audited. It needs `AxumLayer`, or a
    /// [`BufferedBody`](crate::BufferedBody).
    Body(String),
    /// A cookie. Only its hash is stored, logged or audited.
    Cookie(String),
    /// The request's host, in lower case, with no port and no final dot.
    Host,
}

impl KeyPart {
    /// The spelling up to any colon.
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Actor => "actor",
            Self::User => "user",
            Self::Client => "client",
            Self::Org => "org",
            Self::Ip => "ip",
            Self::Global => "global",
            Self::Route => "route",
            Self::Param(_) => "param",
            Self::Query(_) => "query",
            Self::Header(_) => "header",
            Self::Claim(_) => "claim",
            Self::Pair(_) => "pair",
            Self::Custom(_) => "custom",
            Self::Body(_) => "body",
            Self::Cookie(_) => "cookie",
            Self::Host => "host",
        }
    }

    /// The spelling after the colon.
    pub(crate) fn name(&self) -> Option<&str> {
        match self {
            Self::Param(name)
            | Self::Query(name)
            | Self::Claim(name)
            | Self::Pair(name)
            | Self::Body(name)
            | Self::Cookie(name)
            | Self::Custom(name) => Some(name),
            Self::Header(name) => Some(name.as_str()),
            _ => None,
        }
    }

    pub(crate) fn is_identity(&self) -> bool {
        matches!(
            self,
            Self::Actor | Self::User | Self::Client | Self::Org | Self::Claim(_) | Self::Pair(_)
        )
    }

    /// Whether a caller can send any value it likes.
    pub(crate) fn is_callers_choice(&self) -> bool {
        match self {
            Self::Param(_) | Self::Query(_) | Self::Header(_) => true,
            Self::Body(_) | Self::Cookie(_) | Self::Host => true,
            Self::Actor | Self::User | Self::Client | Self::Org | Self::Claim(_) => false,
            Self::Ip | Self::Global | Self::Route | Self::Pair(_) | Self::Custom(_) => false,
        }
    }

    pub(crate) fn is_in_body(&self) -> bool {
        matches!(self, Self::Body(_))
    }

    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let (kind, name) =
            text.split_once(':').map_or((text, None), |(kind, name)| (kind, Some(name.trim())));
        Ok(match (kind.trim().to_lowercase().as_str(), name.filter(|name| !name.is_empty())) {
            ("actor", None) => Self::Actor,
            ("user", None) => Self::User,
            ("client", None) => Self::Client,
            ("org", None) => Self::Org,
            ("ip", None) => Self::Ip,
            ("global", None) => Self::Global,
            ("route", None) => Self::Route,
            ("param", Some(name)) => Self::Param(name.into()),
            ("query", Some(name)) => Self::Query(name.into()),
            ("header", Some(name)) => Self::Header(header_name(name)?),
            ("claim", Some(name)) => Self::Claim(name.into()),
            ("pair", Some(name)) => Self::Pair(name.into()),
            ("custom", Some(name)) => Self::Custom(name.into()),
            ("body", Some(name)) => Self::Body(name.into()),
            ("cookie", Some(name)) => Self::Cookie(cookie_name(name)?),
            ("host", None) => Self::Host,
            _ => {
                return Err(format!(
                    "{text:?} is not a key part; write actor, user, client, org, ip, global, route, host, param:NAME, \
                     query:NAME, header:NAME, cookie:NAME, body:NAME, claim:NAME, pair:NAME or custom:NAME, or a list like [user, route]"
                ));
            }
        })
    }
}

fn cookie_name(name: &str) -> Result<String, String> {
    if name.contains(|c: char| c.is_whitespace() || matches!(c, '=' | ';')) {
        return Err(format!("{name:?} is not a cookie's name; write one like `session`"));
    }
    Ok(name.into())
}

/// Reads the policy file's spelling, like `user` or `header:x-api-key`.
impl FromStr for KeyPart {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        Self::parse(text).map_err(|message| Problem::new("", message).into())
    }
}

/// Writes the policy file's spelling.
impl fmt::Display for KeyPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind())?;
        self.name().map_or(Ok(()), |name| write!(f, ":{name}"))
    }
}
