//! What a format is given: the line, and what lasts from line to line of a file.

use std::borrow::Cow;
use std::sync::Arc;

use super::names::Names;
use crate::replay::log::entry::{self, Arena, Entry, Fact, is_present};
use crate::replay::log::time::Times;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

#[derive(Clone, Copy)]
pub(in crate::replay::log) struct Text<'a> {
    pub(in crate::replay::log) bytes: &'a [u8],
    /// The time that stood before the line, or in a wrapper around it.
    pub(in crate::replay::log) time: Option<&'a [u8]>,
}

pub(in crate::replay::log) struct Context {
    pub(in crate::replay::log) times: Times,
    pub(super) arena: Arena,
    pub(super) names: Arc<Names>,
    /// The names in the last `#Fields:` line.
    pub(super) columns: Vec<String>,
}

impl Context {
    pub(in crate::replay::log) fn new(names: Arc<Names>) -> Self {
        Self { times: Times::default(), arena: Arena::default(), names, columns: Vec::new() }
    }

    /// An entry with what every format of fixed places has.
    pub(super) fn entry(
        &mut self,
        writer: Writer,
        time: &[u8],
        request_line: &[u8],
        status: &[u8],
    ) -> Result<Entry, Unreadable> {
        let time = self.times.parse(time)?;
        let (method, uri) = entry::request_line(request_line, &mut self.arena)?;
        Ok(Entry {
            time,
            method,
            uri,
            status: entry::status(status),
            peer: None,
            forwarded_for: None,
            facts: Vec::new(),
            writer,
            was_answered_by_proxy: false,
        })
    }
}

/// Adds a fact, if it is wanted and the line has it.
pub(super) fn add_fact(entry: &mut Entry, fact: Option<Fact>, value: Option<&[u8]>) {
    if let Some((fact, value)) = fact.zip(value).filter(|(_, value)| is_present(value)) {
        entry.facts.push((fact, entry::text(&unescape(value)).into()));
    }
}

/// Undoes `\xHH`, which most servers write, and Apache's `\"`, `\\`, `\t` and the like.
pub(super) fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    let mut plain = Vec::new();
    while let Some(at) = memchr::memchr(b'\\', text) {
        plain.extend_from_slice(&text[..at]);
        let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
        let (byte, length) = match &text[at + 1..] {
            [b'x', high, low, ..] => match digit(high).zip(digit(low)) {
                Some((high, low)) => (high << 4 | low, 4),
                None => (b'\\', 1),
            },
            [literal @ (b'"' | b'\\'), ..] => (*literal, 2),
            [b'b', ..] => (0x08, 2),
            [b'n', ..] => (b'\n', 2),
            [b'r', ..] => (b'\r', 2),
            [b't', ..] => (b'\t', 2),
            [b'v', ..] => (0x0b, 2),
            _ => (b'\\', 1),
        };
        plain.push(byte);
        text = &text[at + length..];
    }
    if plain.is_empty() {
        return text.into();
    }
    plain.extend_from_slice(text);
    plain.into()
}
