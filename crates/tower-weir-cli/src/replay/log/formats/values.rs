//! The values that a line has under known names, and the entry that they make.

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderValue, Method, Uri};

use super::context::Context;
use super::names::{FIRST_PART, Name, Names, fold};
use crate::replay::log::entry::{self, Arena, Entry, Fact, is_present};
use crate::replay::log::fields::Field;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

pub(super) struct Values<'a> {
    /// The best value so far, with its rank.
    slots: Vec<Option<(usize, Value<'a>)>>,
    /// Added to the rank of what is offered from now on.
    pub(super) handicap: usize,
    pub(super) writer: Writer,
    /// Room to fold a name in.
    folded: Vec<u8>,
}

pub(super) enum Value<'a> {
    Text(Cow<'a, str>),
    List(Vec<Cow<'a, str>>),
}

impl<'a> Value<'a> {
    /// Caddy writes each header as a list of its lines.
    fn into_text(self) -> Cow<'a, str> {
        match self {
            Self::Text(text) => text,
            Self::List(items) => items.join(", ").into(),
        }
    }
}

impl<'a> Values<'a> {
    pub(super) fn new(names: &Names) -> Self {
        let slots = (0..names.slots).map(|_| None).collect();
        Self { slots, handicap: 0, writer: Writer::Server, folded: Vec::new() }
    }

    /// `value` is asked for each slot that the name would fill. `raw` is the value as it was written.
    pub(super) fn offer(
        &mut self,
        name: &Name,
        raw: &str,
        value: impl Fn(usize) -> Option<Value<'a>>,
    ) {
        for &(slot, rank) in &name.fills {
            let rank = rank + self.handicap;
            if self.slots[slot].as_ref().is_none_or(|(best, _)| rank < *best)
                && let Some(value) = value(slot)
            {
                self.slots[slot] = Some((rank, value));
            }
        }
        if let Some((_, writer)) = name.marks.iter().find(|(text, _)| raw.contains(text)) {
            self.writer = *writer;
        }
    }

    pub(super) fn offer_text(&mut self, names: &Names, name: &str, text: impl Into<Cow<'a, str>>) {
        self.folded.clear();
        self.folded.extend(fold(name));
        if let Some(name) = names.get(&self.folded) {
            let text = text.into();
            self.offer(name, &text, |_| {
                is_present(text.as_bytes()).then(|| Value::Text(text.clone()))
            });
        }
    }

    pub(super) fn get(&self, field: Field) -> Option<&str> {
        match &self.slots[field as usize] {
            Some((_, Value::Text(text))) => Some(text),
            _ => None,
        }
    }

    pub(super) fn take(&mut self, field: Field) -> Option<Cow<'a, str>> {
        self.slots[field as usize].take().map(|(_, value)| value.into_text())
    }

    pub(super) fn has_request(&self) -> bool {
        let has = |field: Field| self.slots[field as usize].is_some();
        has(Field::Request) || has(Field::Method) && has(Field::Path)
    }

    /// `outer_time` serves if there is none among the values.
    pub(super) fn into_entry(
        mut self,
        outer_time: Option<&[u8]>,
        context: &mut Context,
    ) -> Result<Entry, Unreadable> {
        let time = match self.time() {
            Some(time) => context.times.parse(time.as_bytes()),
            None => context.times.parse(outer_time.ok_or(Unreadable::NoTimeField)?),
        }?;
        let (method, uri) = self.request(&mut context.arena)?;
        let status = self.take(Field::Status).and_then(|status| entry::status(status.as_bytes()));
        let (peer, forwarded_for) = self.addresses(&mut context.arena)?;
        let is_hit =
            |cache: &str| ["hit", "true"].iter().any(|hit| cache.eq_ignore_ascii_case(hit));
        let was_answered_by_proxy = self.get(Field::Cache).is_some_and(is_hit);
        let (writer, facts) = (self.writer, self.into_facts());
        Ok(Entry {
            time,
            method,
            uri,
            status,
            peer,
            forwarded_for,
            facts,
            writer,
            was_answered_by_proxy,
        })
    }

    fn time(&mut self) -> Option<Cow<'a, str>> {
        let time = self.take(Field::Time)?;
        match self.get(Field::Date) {
            Some(date) if time.as_bytes().get(2) == Some(&b':') => {
                let zone = if self.writer == Writer::CloudFront { "Z" } else { "" };
                Some(format!("{date}T{time}{zone}").into())
            }
            _ => Some(time),
        }
    }

    fn request(&mut self, arena: &mut Arena) -> Result<(Method, Uri), Unreadable> {
        // The request line comes first, since nginx's `uri` is decoded and may be rewritten.
        let request = self.take(Field::Request);
        let request = request.map(|line| entry::request_line(line.as_bytes(), arena));
        match (request, self.take(Field::Method).zip(self.take(Field::Path))) {
            (Some(Ok(request)), _) => Ok(request),
            (_, Some((method, path))) => {
                let query = self.take(Field::Query).filter(|_| !path.contains('?'));
                let target = query.map(|query| format!("{path}?{}", query.trim_start_matches('?')));
                // Some servers log the path decoded, and CloudFront encodes it once more.
                let mut target = target.as_deref().unwrap_or(&path).replace(' ', "%20");
                if self.writer == Writer::CloudFront {
                    target = target.replace("%25", "%");
                }
                entry::request(method.to_ascii_uppercase().as_bytes(), target.as_bytes(), arena)
            }
            (request, None) => request.ok_or(Unreadable::NoRequest)?,
        }
    }

    fn addresses(
        &mut self,
        arena: &mut Arena,
    ) -> Result<(Option<IpAddr>, Option<HeaderValue>), Unreadable> {
        let address = self.take(Field::Ip);
        let (before, last) = entry::split_last(address.as_deref().unwrap_or("-").as_bytes());
        let peer = entry::peer(last).map_err(|_| Unreadable::AddressField)?;
        let list = match (self.writer, self.take(Field::ForwardedFor)) {
            (Writer::CloudFront, Some(list)) => Some(list.replace("%20", " ").into()),
            // Traefik's `ClientHost` is the header if one came from a trusted peer, and else the peer.
            (Writer::Traefik, None) => self.take(Field::ClientHost).filter(|host| {
                Some(host) != address.as_ref()
                    && entry::peer(host.as_bytes()).ok().is_none_or(|host| host != peer)
            }),
            (_, list) => list,
        };
        Ok((peer, entry::forwarded_for(list.as_deref().map_or(before, str::as_bytes), arena)))
    }

    fn into_facts(mut self) -> Vec<(Fact, Box<str>)> {
        let fixed = [
            (Field::User, Fact::User),
            (Field::Tier, Fact::Tier),
            (Field::Client, Fact::Client),
            (Field::Org, Fact::Org),
            (Field::Claims, Fact::Claims),
        ];
        let named = (FIRST_PART..self.slots.len()).zip((0..).map(Fact::Part));
        let mut facts = Vec::new();
        for (slot, fact) in
            fixed.map(|(field, fact)| (field as usize, fact)).into_iter().chain(named)
        {
            facts
                .extend(self.slots[slot].take().map(|(_, value)| (fact, value.into_text().into())));
        }
        let role = |name: &str| (Fact::Role, name.trim().into());
        match self.slots[Field::Roles as usize].take() {
            Some((_, Value::List(names))) => facts.extend(names.iter().map(|name| role(name))),
            Some((_, Value::Text(names))) => facts.extend(names.split(',').map(role)),
            None => {}
        }
        facts
    }
}
