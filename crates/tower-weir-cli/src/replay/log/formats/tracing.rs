//! The events of tower-http's `TraceLayer`, as `tracing-subscriber` prints them:
//!
//! ```text
//! DEBUG request{method=GET uri=/}: TARGET: finished processing request latency=1 ms status=200
//! DEBUG request: TARGET: finished processing request latency=1 ms status=200 method=GET uri=/
//! ```

use std::sync::Arc;

use super::context::{Context, Text};
use super::names::Names;
use super::pairs::{self, Token};
use super::values::Values;
use crate::replay::log::cursor::{Cursor, is_level};
use crate::replay::log::entry;
use crate::replay::log::fields::Field;
use crate::replay::log::record::Record;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    Started,
    Finished,
    /// It follows the event of the response, and so adds no request.
    Aftermath,
}

impl Event {
    /// The event of tower-http whose message starts the text.
    pub(super) fn of(text: &str) -> Option<Self> {
        [
            ("started processing request", Self::Started),
            ("finished processing request", Self::Finished),
            ("response failed", Self::Aftermath),
            ("end of stream", Self::Aftermath),
        ]
        .into_iter()
        .find_map(|(message, event)| text.starts_with(message).then_some(event))
    }
}

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    let mut words = Cursor(text.bytes);
    // An app that logs with `INFO` before the common format is left to that format.
    if !is_level(words.word()) || words.word().first().is_some_and(u8::is_ascii_digit) {
        return Err(Unreadable::Format);
    }
    let (line, names) = (entry::text(text.bytes), Arc::clone(&context.names));
    let (mut values, mut event) = (Values::new(&names), None);
    let read = pairs::tokens(&line, |token| match token {
        Token::Pair(name, value) => values.offer_text(&names, name, value),
        Token::Prose(prose) => event = event.or_else(|| Event::of(prose)),
    });
    match read {
        // An app's message can hold any text.
        Err(_) if event.is_none() => return Ok(Record::Other),
        read => read?,
    }
    record(event, values, text.time, context).map_err(|why| match why {
        Unreadable::NoTimeField => Unreadable::NoTime,
        why => why,
    })
}

/// Each event within a request's span has the method and the path, but few are about its response.
pub(super) fn record(
    event: Option<Event>,
    mut values: Values<'_>,
    time: Option<&[u8]>,
    context: &mut Context,
) -> Result<Record, Unreadable> {
    let has_status = values.get(Field::Status).is_some();
    let record = match event {
        Some(Event::Aftermath) => return Ok(Record::Other),
        Some(_) if !values.has_request() => return Err(Unreadable::NoSpan),
        Some(Event::Started) => Record::Start,
        Some(Event::Finished) => Record::End,
        None if values.has_request() && has_status => Record::AppEvent,
        None => return Ok(Record::Other),
    };
    if let Some(headers) = values.take(Field::Headers) {
        add_headers(&headers, &mut values, &context.names);
    }
    values.writer = Writer::TowerHttp;
    values.into_entry(time, context).map(record)
}

/// Reads `{"host": "shop.example", "cookie": Sensitive}`, which `include_headers` records.
fn add_headers(map: &str, values: &mut Values<'_>, names: &Names) {
    let (mut rest, mut headers) = (map, Vec::<(String, String)>::new());
    while let Some(Ok((name, after))) = rest.find('"').map(|at| pairs::value(&rest[at..])) {
        rest = after.trim_start_matches([':', ' ']);
        let Some(Ok((value, after))) = rest.starts_with('"').then(|| pairs::value(rest)) else {
            continue;
        };
        rest = after;
        // The lines of one header are printed one after another.
        match headers.last_mut().filter(|(last, _)| *last == name) {
            Some((_, list)) => list.extend([", ", &value]),
            None => headers.push((name.into(), value.into())),
        }
    }
    for (name, value) in headers {
        values.offer_text(names, &format!("headers.{name}"), value);
    }
}
