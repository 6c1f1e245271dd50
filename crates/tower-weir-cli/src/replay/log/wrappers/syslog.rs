//! The headers of syslog and journald, and the bare time that `--timestamps` adds.

use super::container;
use super::inner::Inner;
use crate::replay::log::cursor::{Cursor, is_level, is_number};
use crate::replay::log::time::is_iso;

const MONTHS: [&[u8]; 12] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec",
];
const DAYS: [&[u8]; 7] = [b"Mon", b"Tue", b"Wed", b"Thu", b"Fri", b"Sat", b"Sun"];

/// `<134>TEXT`, after the length that frames it on a TCP stream or in Heroku's drains.
pub(super) fn priority(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line);
    let line = if is_number(words.word()) { words.rest() } else { line };
    let rest = line.strip_prefix(b"<")?;
    let end = rest.iter().take(4).position(|byte| *byte == b'>')?;
    is_number(&rest[..end]).then(|| Inner::of(&rest[end + 1..]))
}

/// `1 TIME HOST APP PROCESS ID DATA TEXT`. Heroku leaves `DATA` out.
pub(super) fn rfc_5424(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line.strip_prefix(b"1 ")?);
    let [time, _host, app, _process, _id] = words.words();
    if !is_iso(time) && time != b"-" {
        return None;
    }
    let text = match words.rest() {
        [b'-'] => &[],
        [b'-', b' ', text @ ..] => text,
        text => after_structured_data(text),
    };
    let text = text.trim_ascii_start();
    let inner = Inner::of(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text));
    Some(Inner { time: is_iso(time).then_some(time), is_of_dyno: app == b"app", ..inner })
}

/// Skips elements like `[origin ip="192.0.2.1"]`. Their names start with a letter, unlike the
/// time in brackets that starts a line of Envoy's.
fn after_structured_data(mut text: &[u8]) -> &[u8] {
    while let [b'[', b'a'..=b'z' | b'A'..=b'Z', ..] = text {
        let (mut is_quoted, mut is_escaped) = (false, false);
        let end = text.iter().position(|&byte| {
            is_quoted ^= byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            byte == b']' && !is_quoted
        });
        let Some(end) = end else { break };
        text = &text[end + 1..];
    }
    text
}

/// `TIME [[HOST] TAG:] TEXT`: rsyslog, `journalctl -o short-iso`, `heroku logs`, `--timestamps`.
pub(super) fn iso_time(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line);
    let time = words.word();
    (is_iso(time) && container::cri(line).is_none())
        .then(|| tagged(words.0).unwrap_or(Inner::of(words.0)).at(time))
}

/// `Mar  1 12:00:00 [[HOST] TAG:] TEXT`, which is also how `journalctl` prints by default.
pub(super) fn rfc_3164(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line);
    let [month, day, clock] = words.words();
    (MONTHS.contains(&month) && is_number(day) && clock.get(2) == Some(&b':'))
        .then(|| tagged(words.0).unwrap_or(Inner::of(words.0)).at(words.passed(line)))
}

/// `journalctl`'s headings, and its `short-full` and `short-unix`.
pub(super) fn journal(line: &[u8]) -> Option<Inner<'_>> {
    if line.starts_with(b"-- ") && line.trim_ascii_end().ends_with(b" --") {
        return Some(Inner::default());
    }
    let mut words = Cursor(line);
    let first = words.word();
    if DAYS.contains(&first) {
        let start = words.rest();
        let [_date, _clock] = words.words();
        let (time, _zone) = (words.passed(start), words.word());
        return Some(tagged(words.0)?.at(time));
    }
    let is_epoch = first.get(10) == Some(&b'.') && is_number(&first[..10]);
    Some(tagged(is_epoch.then_some(words.0)?)?.at(first))
}

/// What follows `TAG:` or `HOST TAG:`.
fn tagged(text: &[u8]) -> Option<Inner<'_>> {
    let is_tag = |word: &[u8]| {
        let is_plain = |c: &u8| c.is_ascii_alphanumeric() || b"-_./@()[".contains(c);
        word.strip_suffix(b":").is_some_and(|name| {
            name.ends_with(b"]") && name[0].is_ascii_alphanumeric() || name.iter().all(is_plain)
        })
    };
    let mut words = Cursor(text);
    let first = words.word();
    // `INFO app: …` is an event of `tracing`, and `web-1 | …` or `[pod/…] …` is another wrapper.
    let is_host = !is_level(first) && first.first().is_some_and(|c| c.is_ascii_alphanumeric());
    let tag = if is_tag(first) { first } else { is_host.then(|| words.word())? };
    let is_of_dyno = tag.starts_with(b"app[") || tag.starts_with(b"app/");
    is_tag(tag).then(|| Inner { is_of_dyno, ..Inner::of(words.0) })
}
