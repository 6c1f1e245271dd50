//! JSON lines. Only the objects and values that are looked for are decoded.

use std::borrow::Cow;
use std::fmt::{self, Write};

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::context::{Context, Text};
use super::names::{Names, fold};
use super::pairs::without_debug;
use super::tracing::{self, Event};
use super::values::{Value, Values};
use crate::replay::log::entry::{self, is_present};
use crate::replay::log::fields::Field;
use crate::replay::log::record::Record;
use crate::replay::log::unreadable::Unreadable;

/// Ranks a value in a span below any outside it.
const IN_SPAN: usize = 1000;

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    if !text.bytes.starts_with(b"{") {
        return Err(Unreadable::Format);
    }
    // nginx passes on bytes that are not UTF-8.
    let line = entry::text(text.bytes);
    match parse_text(&line, text.time, context) {
        Err(Unreadable::Json) if line.contains("\\x") => {
            parse_text(&mend(&line), text.time, context)
        }
        parsed => parsed,
    }
}

/// `gcloud logging read` prints YAML unless it is told otherwise.
pub(super) fn refuse_yaml(text: Text<'_>, _: &mut Context) -> Result<Record, Unreadable> {
    Err(if text.bytes == b"httpRequest:" { Unreadable::Yaml } else { Unreadable::Format })
}

fn parse_text(
    line: &str,
    time: Option<&[u8]>,
    context: &mut Context,
) -> Result<Record, Unreadable> {
    let names = &*context.names;
    let (mut values, mut inner) = (Values::new(names), Vec::new());
    let path = &mut Vec::with_capacity(64);
    Walk { names, path, values: &mut values, inner: &mut inner }.over(line)?;

    let event = values.get(Field::Message).and_then(Event::of);
    let has_target = values.get(Field::Target).is_some();
    let is_event = values.get(Field::Level).is_some() && (has_target || !inner.is_empty());
    if !is_event && (event.is_none() || values.has_request()) {
        return values.into_entry(time, context).map(Record::Request);
    }
    if event.is_none() && values.has_request() {
        return values.into_entry(time, context).map(Record::AppEvent);
    }
    values.handicap = IN_SPAN;
    for json in inner {
        let list: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
        let objects = list.iter().rev().map(|span| span.get()).chain([json]);
        for object in objects.filter(|json| json.starts_with('{')) {
            path.clear();
            Walk { names, path, values: &mut values, inner: &mut Vec::new() }.over(object)?;
        }
    }
    tracing::record(event, values, time, context)
}

fn value(json: &str, slot: usize) -> Option<Value<'_>> {
    match json.bytes().next()? {
        b'{' if slot != Field::Claims as usize => None,
        b'[' => {
            let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
            let items: Vec<_> = items.into_iter().filter_map(|item| scalar(item.get())).collect();
            (!items.is_empty()).then_some(Value::List(items))
        }
        _ => match scalar(json)? {
            text if text.ends_with(')') || slot == Field::Ip as usize && text == "None" => {
                let text = without_debug(&text);
                is_present(text.as_bytes()).then(|| Value::Text(text.to_owned().into()))
            }
            text => Some(Value::Text(text)),
        },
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
    names: &'w Names,
    path: &'w mut Vec<u8>,
    values: &'w mut Values<'a>,
    /// The members in which `tracing` keeps the fields of an event and its spans.
    inner: &'w mut Vec<&'a str>,
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Walk<'_, 'a> {
    fn over(self, object: &'a str) -> Result<(), Unreadable> {
        let mut reader = serde_json::Deserializer::from_str(object);
        reader.deserialize_map(self).and_then(|()| reader.end()).map_err(|_| Unreadable::Json)
    }
}

impl<'a> Visitor<'a> for Walk<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        let Self { names, path, values, inner } = self;
        let depth = path.len();
        while let Some((Key(key), json)) = map.next_entry::<Key<'_>, &RawValue>()? {
            path.truncate(depth);
            path.extend(fold(&key));
            let Some(name) = names.get(path) else { continue };
            let json = json.get();
            values.offer(name, json, |slot| value(json, slot));
            if name.holds_fields {
                inner.push(json);
            }
            if name.leads_on && json.starts_with('{') {
                path.push(b'.');
                let walked = Walk { names, path, values, inner }.over(json);
                walked.map_err(|_| serde::de::Error::custom("not an object"))?;
            }
        }
        Ok(())
    }
}
