//! An entry as the request that the app would have got.

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, CONTENT_TYPE, COOKIE, FORWARDED, HOST, ORIGIN};
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};
use tower_weir::policy::{Identity, KeyPart};
use tower_weir::{BufferedBody, Claims, Policy};

use super::Setup;
use crate::replay::log::{Entry, Fact, Forwarding};

/// A request whose body is the status to answer it with.
pub(super) type Logged = Request<Option<StatusCode>>;

// The claims that a line's plain fields become. No `claim:` key part has such a name.
const USER: &str = "log:user";
const TIER: &str = "log:tier";
const CLIENT: &str = "log:client";
const ORG: &str = "log:org";
const ROLES: &str = "log:roles";

/// Reads the caller from a line's plain fields.
pub(super) fn plain_identity() -> Identity {
    Identity::new().user([USER]).tier([TIER]).client([CLIENT]).org([ORG]).roles([ROLES])
}

/// Whose claim names the request's claims go by.
pub(super) enum Names {
    Plain,
    Policy,
}

/// The values of `custom:` key parts, by name.
#[derive(Clone, Default)]
pub(super) struct CustomParts(pub(super) Vec<(String, String)>);

pub(super) struct Requests<'a> {
    setup: Setup<'a>,
    address_header: HeaderName,
    spelling: Spelling,
    reads_bodies: bool,
}

/// How the policy's address header holds the addresses of a forwarded-for field.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    List,
    Rfc7239,
    /// One address, which the nearest proxy sets.
    RealIp,
    /// One address, which a CDN sets and proxies pass on.
    OneValue,
    /// The same, but always with a port.
    WithPort,
}

impl<'a> Requests<'a> {
    pub(super) fn new(policy: &Policy, setup: Setup<'a>) -> anyhow::Result<Self> {
        let name = policy.address_header();
        let spelling = match name {
            "x-forwarded-for" => Spelling::List,
            _ if name == FORWARDED => Spelling::Rfc7239,
            "x-real-ip" => Spelling::RealIp,
            "cloudfront-viewer-address" => Spelling::WithPort,
            _ => Spelling::OneValue,
        };
        let address_header = name.parse().context("client_ip.header")?;
        let reads_bodies = setup.parts.all().iter().any(|part| matches!(part, KeyPart::Body(_)));
        Ok(Self { setup, address_header, spelling, reads_bodies })
    }

    pub(super) fn fill(&self, request: &mut Logged, entry: &Entry) -> Names {
        request.headers_mut().clear();
        request.extensions_mut().clear();
        *request.method_mut() = entry.method.clone();
        *request.uri_mut() = entry.uri.clone();
        if entry.method == Method::OPTIONS {
            // Nearly all are CORS preflights, and a log lacks the headers that would tell.
            request.headers_mut().insert(ORIGIN, HeaderValue::from_static("null"));
            request
                .headers_mut()
                .insert(ACCESS_CONTROL_REQUEST_METHOD, HeaderValue::from_static("GET"));
        }
        if self.reads_bodies {
            // A field that the line lacks is absent, which is not the same as a body left unread.
            request.extensions_mut().insert(BufferedBody::new(""));
        }
        let names =
            if entry.facts.is_empty() { Names::Plain } else { self.add_facts(entry, request) };
        self.add_addresses(entry, request);
        names
    }

    fn add_facts(&self, entry: &Entry, request: &mut Logged) -> Names {
        let (mut claims, mut roles, mut custom) = (Map::new(), Vec::new(), CustomParts::default());
        let mut body = Map::new();
        for (fact, value) in &entry.facts {
            let mut claim = |name: &str| _ = claims.insert(name.into(), Value::from(&**value));
            match *fact {
                Fact::User => claim(USER),
                Fact::Tier => claim(TIER),
                Fact::Client => claim(CLIENT),
                Fact::Org => claim(ORG),
                Fact::Role => roles.push(&**value),
                Fact::Claims => {}
                Fact::Part(position) => match &self.setup.parts.all()[position] {
                    KeyPart::Claim(name) => claim(name),
                    KeyPart::Custom(name) => custom.0.push((name.clone(), value.to_string())),
                    KeyPart::Header(name) => add_header(request, name, value),
                    KeyPart::Host => add_header(request, &HOST, value),
                    KeyPart::Cookie(name) => {
                        let value = utf8_percent_encode(value, NON_ALPHANUMERIC);
                        add_header(request, &COOKIE, &format!("{name}={value}"));
                    }
                    KeyPart::Body(name) => _ = body.insert(name.clone(), Value::from(&**value)),
                    _ => {}
                },
            }
        }
        if !body.is_empty() {
            add_header(request, &CONTENT_TYPE, "application/json");
            request.extensions_mut().insert(BufferedBody::new(Value::from(body).to_string()));
        }
        if !roles.is_empty() {
            claims.insert(ROLES.into(), roles.into());
        }
        if !custom.0.is_empty() {
            request.extensions_mut().insert(custom);
        }
        let own =
            entry.fact(Fact::Claims).and_then(|json| serde_json::from_str::<Map<_, _>>(json).ok());
        let (claims, names) = match own.filter(|own| !own.is_empty()) {
            Some(own) => (own, Names::Policy),
            None => (claims, Names::Plain),
        };
        request.extensions_mut().insert(Claims::new(claims.into()));
        names
    }

    fn add_addresses(&self, entry: &Entry, request: &mut Logged) {
        if let Some(peer) = self.setup.proxy.or_else(|| peer(entry)) {
            request.extensions_mut().insert(SocketAddr::new(peer, 0));
        }
        let (headers, name) = (request.headers_mut(), &self.address_header);
        let is_set_by_cdn = matches!(self.spelling, Spelling::OneValue | Spelling::WithPort);
        let is_of_cdn = entry.writer.forwarding() == Forwarding::Cdn;
        // A JSON line may have had the policy's very header.
        if let Some(list) = forwarded_for(entry, self.setup.proxy)
            && !(is_set_by_cdn && is_of_cdn)
            && (headers.is_empty() || !headers.contains_key(name))
            && let Some(value) = self.spelling.of(list)
        {
            headers.insert(name, value);
        }
        let Some(proxy) = self.setup.proxy else { return };
        let is_list = matches!(self.spelling, Spelling::List | Spelling::Rfc7239);
        for address in appended(entry, proxy).take(if is_list { 2 } else { 1 }) {
            if (!is_set_by_cdn || !headers.contains_key(name))
                && let Ok(address) = HeaderValue::try_from(address.to_string())
                && let Some(value) = self.spelling.of(&address)
            {
                headers.append(name, value);
            }
        }
    }
}

fn add_header(request: &mut Logged, name: &HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) {
        request.headers_mut().append(name, value);
    }
}

/// A CDN's peer is the client, and the list before it only what that client claims. It counts
/// only where the app's own request is made, in which it lies to the left of the peer.
pub(super) fn forwarded_for(entry: &Entry, proxy: Option<IpAddr>) -> Option<&HeaderValue> {
    let is_believed = proxy.is_some() || entry.writer.forwarding() != Forwarding::Cdn;
    entry.forwarded_for.as_ref().filter(|_| is_believed)
}

/// What the proxy that wrote the line added to the logged header. Where it adds its own public
/// address, which no log has, `proxy` stands in.
pub(super) fn appended(entry: &Entry, proxy: IpAddr) -> impl Iterator<Item = IpAddr> {
    let forwarding = entry.writer.forwarding();
    let is_logged = forwarding == Forwarding::AsLogged && entry.forwarded_for.is_some();
    let peer = entry.peer.filter(|_| !is_logged);
    let itself = peer.and(Some(proxy)).filter(|_| forwarding == Forwarding::AppendsPeerAndItself);
    peer.into_iter().chain(itself)
}

impl Spelling {
    fn of(self, list: &HeaderValue) -> Option<HeaderValue> {
        let entries = list.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        let is_rfc_7239 =
            || list.as_bytes().windows(4).any(|word| word.eq_ignore_ascii_case(b"for="));
        match self {
            Self::List => Some(list.clone()),
            Self::Rfc7239 if is_rfc_7239() => Some(list.clone()),
            Self::Rfc7239 => {
                let elements: Vec<_> =
                    entries.map(|entry| [b"for=\"", entry, b"\""].concat()).collect();
                HeaderValue::from_bytes(&elements.join(&b',')).ok()
            }
            Self::RealIp | Self::OneValue => HeaderValue::from_bytes(last(list)).ok(),
            Self::WithPort => {
                let address = crate::replay::log::peer(last(list)).ok()??;
                HeaderValue::try_from(format!("{address}:443")).ok()
            }
        }
    }
}

fn last(list: &HeaderValue) -> &[u8] {
    list.as_bytes().rsplit(|byte| *byte == b',').next().unwrap_or_default().trim_ascii()
}

/// The logs of Envoy and Heroku have no peer, and a forwarded-for field that ends with it.
pub(super) fn peer(entry: &Entry) -> Option<IpAddr> {
    entry.peer.or_else(|| crate::replay::log::peer(last(entry.forwarded_for.as_ref()?)).ok()?)
}
