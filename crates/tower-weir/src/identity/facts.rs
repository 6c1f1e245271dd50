//! The value of each key part, for one request or call.

use std::borrow::Cow;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::Caller;
use crate::RequestHead;
use crate::matching::{self, Disputed, Match, Spelling};
use crate::policy::{KeyPart, Pattern};

pub(crate) type CustomParts =
    HashMap<String, Box<dyn Fn(&RequestHead<'_>) -> Option<String> + Send + Sync>>;

/// What was found out about the caller.
#[derive(Clone, Debug, Default)]
pub(crate) struct Who {
    pub(crate) caller: Option<Arc<Caller>>,
    pub(crate) ip: Option<IpAddr>,
    /// A resolver or the key server failed, so the caller may be more than this says.
    pub(crate) incomplete: bool,
    pub(crate) doubt: Option<Doubt>,
}

/// Why a resolver was not asked about a value that a handler may well accept. The caller can
/// bring either about, so neither may get it past a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Doubt {
    /// Too many lookups have come to nothing.
    Withheld,
    TwoValues,
}

impl Who {
    #[inline]
    pub(crate) fn get(&self, field: fn(&Caller) -> &Option<String>) -> Option<&str> {
        field(self.caller.as_deref()?).as_deref()
    }
}

/// What is asked about: a request, what code says in a call, or both; and under which rules.
#[derive(Clone, Copy, Default)]
pub(crate) struct Input<'a> {
    pub(crate) head: Option<RequestHead<'a>>,
    pub(crate) matches: &'a [Match],
    pub(crate) caller: Option<&'a Arc<Caller>>,
    pub(crate) parts: &'a [(KeyPart, String)],
    pub(crate) subject: Option<&'a str>,
    pub(crate) cost: Option<u64>,
}

impl<'a> Input<'a> {
    #[inline]
    pub(crate) fn of(head: RequestHead<'a>, matches: &'a [Match]) -> Self {
        Self { head: Some(head), matches, ..Self::default() }
    }
}

#[derive(PartialEq)]
pub(crate) enum Found<'a> {
    Value(Cow<'a, [u8]>),
    Absent,
    /// The request has several values, and a handler might read any of them.
    Ambiguous,
}

#[derive(Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub(crate) input: &'a Input<'a>,
    pub(crate) who: &'a Who,
    pub(crate) custom: &'a CustomParts,
    /// The pattern that matched, and the spelling of the path that it matched.
    pub(crate) matched: Option<(&'a Pattern, Option<Spelling>)>,
}

impl<'a> Facts<'a> {
    /// A part's value. For `pair` that is the other party.
    pub(crate) fn value(&self, part: &KeyPart) -> Found<'a> {
        if let Some((_, given)) = self.input.parts.iter().rfind(|(own, _)| own == part) {
            return found(Some(given.as_bytes().into()));
        }
        let (head, who) = (self.input.head.as_ref(), self.who);
        let borrowed = |text: Option<&'a str>| text.map(|text| Cow::Borrowed(text.as_bytes()));
        let owned = |text: Option<String>| text.map(|text| Cow::Owned(text.into_bytes()));
        found(match part {
            KeyPart::User => borrowed(who.get(|caller| &caller.user)),
            KeyPart::Client => borrowed(who.get(|caller| &caller.client)),
            KeyPart::Org => borrowed(who.get(|caller| &caller.org)),
            KeyPart::Actor => {
                borrowed(who.get(|caller| &caller.user).or(who.get(|caller| &caller.client)))
            }
            KeyPart::Ip => owned(who.ip.map(|ip| ip.to_string())),
            KeyPart::Global => borrowed(Some("global")),
            KeyPart::Route => owned(head.map(|head| self.route(head))),
            KeyPart::Param(name) | KeyPart::Pair(name) => {
                match head.map(|head| self.param(head, name)) {
                    Some(Err(Disputed)) => return Found::Ambiguous,
                    Some(Ok(value)) => value.map(Cow::Owned),
                    None => None,
                }
            }
            KeyPart::Query(name) => return head.map_or(Found::Absent, |head| query(head, name)),
            KeyPart::Header(name) => head
                .and_then(|head| head.headers().get(name))
                .map(|value| value.as_bytes().trim_ascii().into()),
            KeyPart::Claim(name) => {
                owned(who.caller.as_ref().and_then(|caller| caller.claims.as_ref()?.text(name)))
            }
            KeyPart::Custom(name) => owned(head.and_then(|head| self.custom.get(name)?(head))),
        })
    }

    fn route(&self, head: &RequestHead<'_>) -> String {
        let path = head.route().or(self.matched.map(|(pattern, _)| &*pattern.path)).unwrap_or("*");
        format!("{} {path}", Pattern::method_name(head.method()))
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

fn found(value: Option<Cow<'_, [u8]>>) -> Found<'_> {
    value.filter(|value| !value.is_empty()).map_or(Found::Absent, Found::Value)
}

fn query<'a>(head: &RequestHead<'_>, name: &str) -> Found<'a> {
    let pairs = form_urlencoded::parse(head.uri().query().unwrap_or_default().as_bytes());
    let mut values = pairs.filter(|(own, _)| own == name).map(|(_, value)| value);
    match values.next() {
        Some(first) if values.any(|other| other != first) => Found::Ambiguous,
        first => found(first.map(|value| value.into_owned().into_bytes().into())),
    }
}
