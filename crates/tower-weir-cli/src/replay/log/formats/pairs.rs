//! `name=value` pairs among other words, as in logfmt and the text of `tracing`.

use std::borrow::Cow;

use super::context::unescape;
use crate::replay::log::cursor::Cursor;
use crate::replay::log::entry;
use crate::replay::log::unreadable::Unreadable;

pub(super) enum Token<'a> {
    Pair(&'a str, Cow<'a, str>),
    /// A word that is no pair, and the rest of the line after it.
    Prose(&'a str),
}

pub(super) fn tokens<'a>(line: &'a str, mut take: impl FnMut(Token<'a>)) -> Result<(), Unreadable> {
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let end = rest.find([' ', '{', '=']).unwrap_or(rest.len());
        let after = rest.get(end + 1..).unwrap_or_default();
        rest = if rest[end..].starts_with('=') {
            let (value, after) = value(after)?;
            take(Token::Pair(&rest[..end], value));
            after
        } else {
            take(Token::Prose(rest));
            after
        }
        .trim_ascii_start();
    }
    Ok(())
}

/// The value at the start of the text, and what follows it.
pub(super) fn value(text: &str) -> Result<(Cow<'_, str>, &str), Unreadable> {
    let text = text.strip_prefix("Some(").filter(|text| text.starts_with('"')).unwrap_or(text);
    let mut cursor = Cursor(text.as_bytes());
    if text.starts_with("{\"") {
        while !cursor.0.starts_with(b"}") {
            if cursor.quoted()?.is_none() {
                cursor.0 = cursor.0.get(1..).ok_or(Unreadable::CutOff)?;
            }
        }
        let (map, rest) = text.split_at(text.len() - cursor.0.len() + 1);
        return Ok((map.into(), rest));
    }
    if text.starts_with('"')
        && let Some(quoted) = cursor.quoted()?
    {
        let value = match unescape(quoted) {
            Cow::Borrowed(plain) => entry::text(plain),
            Cow::Owned(plain) => entry::text(&plain).into_owned().into(),
        };
        return Ok((value, &text[text.len() - cursor.0.len()..]));
    }
    let word = text.split(' ').next().unwrap_or_default();
    // That is where the fields of a span end.
    let (value, rest) = text.split_at(word.find("}:").unwrap_or(word.len()));
    Ok((without_debug(value).into(), rest))
}

/// What is inside `Some(…)` and the like, which a field that is recorded with `?` has around it.
pub(super) fn without_debug(mut value: &str) -> &str {
    while let Some(("Some" | "ConnectInfo" | "ClientIp", inner)) =
        value.strip_suffix(')').and_then(|value| value.split_once('('))
    {
        value = inner.trim_matches('"');
    }
    if value == "None" { "" } else { value }
}
