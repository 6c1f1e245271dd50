//! Lines of `name=value` pairs, such as those of Heroku's router.

use std::sync::Arc;

use super::context::{Context, Text};
use super::pairs::{self, Token};
use super::values::Values;
use crate::replay::log::cursor::Cursor;
use crate::replay::log::entry;
use crate::replay::log::fields::Field;
use crate::replay::log::record::Record;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    if !starts_with_pair(text.bytes) && !is_from_drain(text.bytes) {
        return Err(Unreadable::Format);
    }
    let (line, names) = (entry::text(text.bytes), Arc::clone(&context.names));
    let mut values = Values::new(&names);
    pairs::tokens(&line, |token| {
        if let Token::Pair(name, value) = token {
            values.offer_text(&names, name, value);
        }
    })?;
    if values.writer == Writer::Heroku && text.time.is_none() && values.get(Field::Time).is_none() {
        return Err(Unreadable::NoTime);
    }
    values.into_entry(text.time, context).map(Record::Request)
}

fn starts_with_pair(line: &[u8]) -> bool {
    let end = line.iter().position(|c| !c.is_ascii_alphanumeric() && !b"_-.@".contains(c));
    end.is_some_and(|end| end > 0 && line[end] == b'=')
}

/// What a syslog server leaves of a drain's header: `d.TOKEN heroku router - - at=info …`.
fn is_from_drain(line: &[u8]) -> bool {
    matches!(Cursor(line).words(), [_, b"heroku", b"router"] | [_, b"heroku[router]", _])
}
