//! What is looked for in a line that names its values, and under which names.

use std::str::FromStr;

use tower_weir::Policy;
use tower_weir::policy::KeyPart;

use super::entry::Fact;
use super::writer::Writer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Time,
    Request,
    Method,
    Path,
    Query,
    Status,
    Ip,
    ForwardedFor,
    User,
    Tier,
    Client,
    Org,
    Roles,
    Claims,
    Date,
    ClientHost,
    Cache,
    Message,
    Level,
    Target,
    Headers,
}

/// Each field's name in `--field`, and its usual spellings with the best first. A dot leads into
/// an object. Letter case, `_` and `-` make no difference.
pub(super) const FIELDS: [(Field, &str, &str); 14] = [
    (
        Field::Time,
        "time",
        "msec start_time StartUTC EdgeStartTimestamp timestamp(ms) ts timestamp @timestamp time \
         time_iso8601 time_local datetime date StartLocal EdgeEndTimestamp",
    ),
    (Field::Request, "request", "request request_line"),
    (
        Field::Method,
        "method",
        "request_method method http_method request.method req.method http.method \
         http.request.method httpRequest.requestMethod cs-method ClientRequestMethod",
    ),
    (
        Field::Path,
        "path",
        "request_uri request.uri request.url req.url url.original httpRequest.requestUrl \
         request_path path uri url request.path req.path url.path http.path http.url \
         cs-uri-stem ClientRequestURI ClientRequestPath x-envoy-origin-path http.target http.uri",
    ),
    (Field::Query, "query", "query_string args query request_query url.query cs-uri-query"),
    (
        Field::Status,
        "status",
        "status status_code response_code response_status http_status response.status \
         res.statusCode http.status_code http.response.status_code DownstreamStatus \
         httpRequest.status sc-status EdgeResponseStatus",
    ),
    (
        Field::Ip,
        "ip",
        "remote_addr remote_ip remote_address request.remote_ip request.remote_addr \
         req.remoteAddress downstream_direct_remote_address downstream_remote_address peer \
         client_ip ip client_addr client_address source.ip client.ip httpRequest.remoteIp \
         http_x_real_ip x_real_ip c-ip peer_addr client.address http.client_ip",
    ),
    (
        Field::ForwardedFor,
        "forwarded_for",
        "http_x_forwarded_for x_forwarded_for forwarded_for xff request.headers.x-forwarded-for \
         req.headers.x-forwarded-for headers.x-forwarded-for fwd request_x-forwarded-for \
         RequestHeaders.x-forwarded-for",
    ),
    (Field::User, "user", "user_id user sub user.id remote_user username user.name ClientUsername"),
    (Field::Tier, "tier", "tier user.tier"),
    (Field::Client, "client", "client_id client"),
    (Field::Org, "org", "org_id org organization_id"),
    (Field::Roles, "roles", "roles role user.roles"),
    (Field::Claims, "claims", "claims"),
];

/// The fields that help to read the others, and their spellings.
pub(super) const CLUES: [(Field, &str); 7] = [
    (Field::Date, "date"),
    (Field::ClientHost, "ClientHost"),
    (Field::Cache, "x-edge-result-type CacheCacheStatus httpRequest.cacheHit"),
    (Field::Message, "fields.message message"),
    (Field::Level, "level"),
    (Field::Target, "target"),
    (Field::Headers, "headers"),
];

/// A field that gives away who wrote the line, if its value contains this text.
pub(super) const MARKS: &[(&str, &str, Writer)] = &[
    ("cs-uri-stem", "", Writer::CloudFront),
    ("ClientRequestMethod", "", Writer::Cloudflare),
    ("downstream_remote_address", "", Writer::Envoy),
    ("response_flags", "", Writer::Envoy),
    ("resource.type", "http_load_balancer", Writer::Google),
    ("resource.type", "_lb_rule", Writer::Google),
    ("jsonPayload.@type", "LoadBalancerLogEntry", Writer::Google),
    ("fwd", "", Writer::Heroku),
    ("DownstreamStatus", "", Writer::Traefik),
    ("StartUTC", "", Writer::Traefik),
];

/// The key parts that a log may hold beside the fixed fields: headers, claims and custom parts.
/// Only those that a policy reads are kept.
pub(in crate::replay) struct WantedParts(Vec<KeyPart>);

impl WantedParts {
    pub(in crate::replay) fn of<'a>(policies: impl Iterator<Item = &'a Policy>) -> Self {
        let mut parts = Vec::new();
        for policy in policies {
            let address = policy.address_header().parse().ok().map(KeyPart::Header);
            let address = address.filter(|_| policy.address_header() != "x-forwarded-for");
            let keys = policy.rules().iter().flat_map(|rule| rule.key_parts());
            for part in keys.cloned().chain(address) {
                if is_named(&part) && !parts.contains(&part) {
                    parts.push(part);
                }
            }
        }
        Self(parts)
    }

    pub(in crate::replay) fn all(&self) -> &[KeyPart] {
        &self.0
    }

    pub(in crate::replay) fn fact(&self, part: &KeyPart) -> Option<Fact> {
        self.0.iter().position(|own| own == part).map(Fact::Part)
    }
}

fn is_named(part: &KeyPart) -> bool {
    use KeyPart::{Body, Claim, Cookie, Custom, Header, Host};
    matches!(part, Header(_) | Claim(_) | Custom(_) | Body(_) | Cookie(_) | Host)
}

/// The usual spellings of a key part's field.
pub(super) fn spellings(part: &KeyPart) -> Vec<String> {
    match part {
        KeyPart::Header(name) => {
            let usual = ["request.headers.", "req.headers.", "headers.", "http_", ""];
            let of_proxies = ["request_", "RequestHeaders.", "ClientRequest", "httpRequest."];
            let prefixed = usual.iter().chain(&of_proxies).map(|prefix| format!("{prefix}{name}"));
            prefixed.chain([format!("cs({name})")]).collect()
        }
        KeyPart::Claim(name) => match name.strip_prefix('/') {
            Some(pointer) => vec![pointer.replace('/', ".")],
            None => vec![name.clone()],
        },
        KeyPart::Custom(name) => vec![name.clone()],
        KeyPart::Cookie(name) => vec![format!("cookie_{name}"), format!("cookies.{name}")],
        KeyPart::Body(name) => vec![format!("body.{name}"), format!("request.body.{name}")],
        KeyPart::Host => {
            let names = ["host", "http_host", "request.host", "authority", "cs(Host)"];
            let of_proxies = ["x-host-header", "RequestHost", "ClientRequestHost"];
            of_proxies.into_iter().chain(names).map(str::to_owned).collect()
        }
        _ => Vec::new(),
    }
}

/// One `--field NAME=FIELD`.
#[derive(Clone)]
pub(in crate::replay) struct FieldMapping {
    pub(super) target: Target,
    pub(super) path: String,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Target {
    Field(Field),
    Part(KeyPart),
}

impl FromStr for FieldMapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, path) = text
            .split_once('=')
            .map(|(name, path)| (name.trim(), path.trim()))
            .filter(|(_, path)| !path.is_empty())
            .ok_or("write NAME=FIELD, like tier=plan")?;
        let field = FIELDS.iter().find(|(_, own, _)| own.eq_ignore_ascii_case(name));
        let part = || name.parse().ok().filter(is_named).map(Target::Part);
        let target =
            field.map(|(field, ..)| Target::Field(*field)).or_else(part).ok_or_else(|| {
                let names = FIELDS.map(|(_, name, _)| name).join(", ");
                format!("NAME is one of {names}, host, header:NAME, cookie:NAME, body:NAME, claim:NAME or custom:NAME")
            })?;
        Ok(Self { target, path: path.to_owned() })
    }
}
