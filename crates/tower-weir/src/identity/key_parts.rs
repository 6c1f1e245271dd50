//! The value of each key part, for one attempt. A new kind of part is read here.

use std::borrow::Cow;
use std::collections::HashMap;

use http::HeaderName;
use http::header::HOST;

use super::{IdentifiedCaller, body, cookies, host};
use crate::RequestHead;
use crate::attempt::Attempt;
use crate::matching::{self, Disputed, Spelling};
use crate::policy::{KeyPart, Pattern};

pub(crate) type CustomParts =
    HashMap<String, Box<dyn Fn(&RequestHead<'_>) -> Option<String> + Send + Sync>>;

#[derive(PartialEq)]
pub(crate) enum PartValue<'a> {
    One(Cow<'a, [u8]>),
    Absent,
    /// A handler might read another value than the limiter: the request has several, or its body
    /// cannot be read.
    Disputed,
}

#[derive(Clone, Copy)]
pub(crate) struct KeyPartReader<'a> {
    pub(crate) attempt: &'a Attempt<'a>,
    pub(crate) caller: &'a IdentifiedCaller,
    pub(crate) custom: &'a CustomParts,
    /// The pattern that matched, and the spelling of the path that it matched.
    pub(crate) matched: Option<(&'a Pattern, Option<Spelling>)>,
}

impl<'a> KeyPartReader<'a> {
    /// A part's value. For `pair` that is the other party.
    pub(crate) fn value(&self, part: &KeyPart) -> PartValue<'a> {
        if let Some((_, given)) = self.attempt.parts.iter().rfind(|(own, _)| own == part) {
            return borrowed(Some(given));
        }
        let caller = self.caller;
        match (part, &self.attempt.head) {
            (KeyPart::User, _) => borrowed(caller.user()),
            (KeyPart::Client, _) => borrowed(caller.client()),
            (KeyPart::Org, _) => borrowed(caller.org()),
            (KeyPart::Actor, _) => borrowed(caller.user().or(caller.client())),
            (KeyPart::Claim(name), _) => {
                borrowed(caller.known.as_ref().and_then(|c| c.claim(name)))
            }
            (KeyPart::Ip, _) => owned(caller.ip.map(|ip| ip.to_string())),
            (KeyPart::Global, _) => borrowed(Some("global")),
            (_, None) => PartValue::Absent,
            (KeyPart::Route, Some(head)) => owned(Some(self.route(head))),
            (KeyPart::Param(name) | KeyPart::Pair(name), Some(head)) => {
                self.param(head, name).map_or(PartValue::Disputed, owned)
            }
            (KeyPart::Query(name), Some(head)) => query(head, name),
            (KeyPart::Header(name), Some(head)) => header(head, name),
            (KeyPart::Host, Some(head)) => header(head, &HOST),
            (KeyPart::Cookie(name), Some(head)) => match cookies::value(head.headers(), name) {
                Ok(Some(value)) if !value.is_empty() => PartValue::One(value),
                Ok(_) => PartValue::Absent,
                Err(Disputed) => PartValue::Disputed,
            },
            (KeyPart::Body(name), Some(head)) => {
                body::field(head, name).map_or(PartValue::Disputed, |value| owned(Some(value)))
            }
            (KeyPart::Custom(name), Some(head)) => {
                owned(self.custom.get(name).and_then(|value| value(head)))
            }
        }
    }

    fn route(&self, head: &RequestHead<'_>) -> String {
        let path = head.route().or(self.matched.map(|(pattern, _)| &*pattern.path)).unwrap_or("*");
        format!("{} {path}", Pattern::method_name(head.routed_method()))
    }

    fn param(&self, head: &RequestHead<'_>, name: &str) -> Result<Option<Vec<u8>>, Disputed> {
        match (self.matched.filter(|(pattern, _)| pattern.param(name).is_some()), head.route()) {
            (Some((pattern, spelling)), _) => {
                Ok(matching::param(pattern, name, head.path(), spelling.ok_or(Disputed)?))
            }
            (None, Some(route)) => matching::route_param(route, name, head.path()),
            (None, None) => Ok(None),
        }
    }
}

/// An empty value is absent, here and in [`owned`].
fn borrowed(value: Option<&(impl AsRef<[u8]> + ?Sized)>) -> PartValue<'_> {
    let value = value.map(AsRef::as_ref).filter(|value| !value.is_empty());
    value.map_or(PartValue::Absent, |value| PartValue::One(value.into()))
}

fn owned<'a>(value: Option<impl Into<Vec<u8>>>) -> PartValue<'a> {
    let value = value.map(Into::into).filter(|value| !value.is_empty());
    value.map_or(PartValue::Absent, |value| PartValue::One(value.into()))
}

fn query<'a>(head: &RequestHead<'_>, name: &str) -> PartValue<'a> {
    let pairs = form_urlencoded::parse(head.uri().query().unwrap_or_default().as_bytes());
    let mut values = pairs.filter(|(own, _)| own == name).map(|(_, value)| value);
    match values.next() {
        Some(first) if values.any(|other| other != first) => PartValue::Disputed,
        first => owned(first.map(Cow::into_owned)),
    }
}

fn header<'a>(head: &RequestHead<'a>, name: &HeaderName) -> PartValue<'a> {
    if name == HOST {
        return host::of(head).map_or(PartValue::Disputed, borrowed);
    }
    borrowed(head.headers().get(name).map(|value| value.as_bytes().trim_ascii()))
}
