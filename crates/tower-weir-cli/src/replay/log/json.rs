//! JSON lines. Only the objects and values that are looked for are decoded.

use std::borrow::Cow;
use std::fmt::{self, Write};

use foldhash::HashMap;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::entry::{self, Arena, Entry, Fact, Unreadable, is_present};
use super::fields::{self, FIELDS, Field, FieldMapping, Parts, Target};
use super::time::Times;

pub(super) struct Format {
    /// By folded path.
    names: HashMap<Vec<u8>, Name>,
    parts: usize,
}

#[derive(Default)]
struct Name {
    /// Some longer path starts with this one.
    leads_on: bool,
    /// The slots that it can fill, each with its rank among that slot's spellings.
    fills: Vec<(usize, usize)>,
}

/// The best value so far, with its rank: first for each [`Field`], then for each key part.
struct Slots<'a>(Vec<Option<(usize, Value<'a>)>>);

enum Value<'a> {
    Text(Cow<'a, str>),
    List(Vec<Cow<'a, str>>),
}

impl Format {
    pub(super) fn new(parts: &Parts, mappings: &[FieldMapping]) -> Self {
        let fixed = FIELDS.iter().map(|(field, _, usual)| {
            (*field as usize, Target::Field(*field), usual.split(' ').map(String::from).collect())
        });
        let named = (FIELDS.len()..)
            .zip(parts.all())
            .map(|(slot, part)| (slot, Target::Part(part.clone()), fields::spellings(part)));

        let mut names = HashMap::<_, Name>::default();
        for (slot, target, usual) in fixed.chain(named) {
            let own = mappings.iter().filter(|mapping| mapping.target == target);
            let own: Vec<_> = own.map(|mapping| mapping.path.clone()).collect();
            for (rank, spelling) in (if own.is_empty() { usual } else { own }).iter().enumerate() {
                let path: Vec<_> = fold(spelling).collect();
                for dot in memchr::memchr_iter(b'.', &path) {
                    names.entry(path[..dot].to_vec()).or_default().leads_on = true;
                }
                names.entry(path).or_default().fills.push((slot, rank));
            }
        }
        Self { names, parts: parts.all().len() }
    }

    pub(super) fn parse(
        &self,
        line: &[u8],
        times: &mut Times,
        arena: &mut Arena,
    ) -> Result<Entry, Unreadable> {
        // nginx passes on bytes that are not UTF-8.
        let line = entry::text(line);
        match self.parse_text(&line, times, arena) {
            Err(Unreadable::Json) if line.contains("\\x") => {
                self.parse_text(&mend(&line), times, arena)
            }
            parsed => parsed,
        }
    }

    fn parse_text(
        &self,
        line: &str,
        times: &mut Times,
        arena: &mut Arena,
    ) -> Result<Entry, Unreadable> {
        let mut slots = Slots((0..FIELDS.len() + self.parts).map(|_| None).collect());
        let walk = Walk { format: self, path: &mut Vec::with_capacity(64), slots: &mut slots };
        walk.over(line).map_err(|_| Unreadable::Json)?;

        let mut text = |field: Field| slots.take(field as usize).map(Value::into_text);
        let time = times.parse(text(Field::Time).ok_or(Unreadable::NoTime)?.as_bytes())?;
        // The request line comes first, since nginx's `uri` is decoded and may be rewritten.
        let request = text(Field::Request).map(|line| entry::request_line(line.as_bytes(), arena));
        let (method, uri) = match (request, text(Field::Method).zip(text(Field::Path))) {
            (Some(Ok(request)), _) => request,
            (_, Some((method, path))) => {
                let query = text(Field::Query).filter(|_| !path.contains('?'));
                let target = query.map(|query| format!("{path}?{}", query.trim_start_matches('?')));
                // Some servers log the path decoded.
                let target = target.as_deref().unwrap_or(&path).replace(' ', "%20");
                entry::request(method.to_ascii_uppercase().as_bytes(), target.as_bytes(), arena)?
            }
            (request, None) => request.ok_or(Unreadable::NoRequest)??,
        };
        let status = text(Field::Status).and_then(|status| entry::status(status.as_bytes()));
        let peer = text(Field::Ip).map(|peer| entry::peer(peer.as_bytes())).transpose()?.flatten();
        let forwarded_for =
            text(Field::ForwardedFor).and_then(|list| entry::forwarded_for(list.as_bytes(), arena));
        Ok(Entry { time, method, uri, status, peer, forwarded_for, facts: slots.into_facts() })
    }
}

impl<'a> Slots<'a> {
    fn take(&mut self, slot: usize) -> Option<Value<'a>> {
        self.0[slot].take().map(|(_, value)| value)
    }

    fn into_facts(mut self) -> Vec<(Fact, Box<str>)> {
        let fixed = [
            (Field::User, Fact::User),
            (Field::Tier, Fact::Tier),
            (Field::Client, Fact::Client),
            (Field::Org, Fact::Org),
            (Field::Claims, Fact::Claims),
        ];
        let named = (FIELDS.len()..self.0.len()).zip((0..).map(Fact::Part));
        let mut facts = Vec::new();
        for (slot, fact) in
            fixed.map(|(field, fact)| (field as usize, fact)).into_iter().chain(named)
        {
            facts.extend(self.take(slot).map(|value| (fact, value.into_text().into())));
        }
        let role = |name: &str| (Fact::Role, name.trim().into());
        match self.take(Field::Roles as usize) {
            Some(Value::List(names)) => facts.extend(names.iter().map(|name| role(name))),
            Some(Value::Text(names)) => facts.extend(names.split(',').map(role)),
            None => {}
        }
        facts
    }
}

impl<'a> Value<'a> {
    fn of(json: &'a str) -> Option<Self> {
        if !json.starts_with('[') {
            return scalar(json).map(Self::Text);
        }
        let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
        let items: Vec<_> = items.into_iter().filter_map(|item| scalar(item.get())).collect();
        (!items.is_empty()).then_some(Self::List(items))
    }

    /// Caddy writes each header as a list of its lines.
    fn into_text(self) -> Cow<'a, str> {
        match self {
            Self::Text(text) => text,
            Self::List(items) => items.join(", ").into(),
        }
    }
}

fn scalar(json: &str) -> Option<Cow<'_, str>> {
    let text = match json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(plain) if !plain.contains('\\') => Cow::Borrowed(plain.trim()),
        Some(_) => serde_json::from_str::<String>(json).ok()?.trim().to_owned().into(),
        None if json == "null" => return None,
        None => Cow::Borrowed(json),
    };
    // Caddy hides credentials behind this word, which would make all callers one subject.
    Some(text).filter(|text| is_present(text.as_bytes()) && text != "REDACTED")
}

fn fold(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(|byte| !matches!(byte, b'_' | b'-')).map(|byte| byte.to_ascii_lowercase())
}

/// Without `escape=json`, nginx writes `\x22` where JSON wants `\u0022`. Bytes above ASCII are
/// percent-encoded, which in a path means the same.
fn mend(line: &str) -> String {
    let mut pieces = line.split("\\x");
    let mut mended = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let prefix =
            if piece.starts_with(['0', '1', '2', '3', '4', '5', '6', '7']) { "\\u00" } else { "%" };
        let _ = write!(mended, "{prefix}{piece}");
    }
    mended
}

/// Goes through one object, and into those of its members that a known path leads through.
struct Walk<'w, 'a> {
    format: &'w Format,
    path: &'w mut Vec<u8>,
    slots: &'w mut Slots<'a>,
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Walk<'_, 'a> {
    fn over(self, object: &'a str) -> serde_json::Result<()> {
        let mut reader = serde_json::Deserializer::from_str(object);
        reader.deserialize_map(self)?;
        reader.end()
    }
}

impl<'a> Visitor<'a> for Walk<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        let Self { format, path, slots } = self;
        let depth = path.len();
        while let Some((Key(key), value)) = map.next_entry::<Key<'_>, &RawValue>()? {
            path.truncate(depth);
            path.extend(fold(&key));
            let Some(name) = format.names.get(path) else { continue };
            let (json, is_object) = (value.get(), value.get().starts_with('{'));
            for &(slot, rank) in &name.fills {
                if (!is_object || slot == Field::Claims as usize)
                    && slots.0[slot].as_ref().is_none_or(|(best, _)| rank < *best)
                    && let Some(value) = Value::of(json)
                {
                    slots.0[slot] = Some((rank, value));
                }
            }
            if is_object && name.leads_on {
                path.push(b'.');
                Walk { format, path, slots }.over(json).map_err(serde::de::Error::custom)?;
            }
        }
        Ok(())
    }
}
