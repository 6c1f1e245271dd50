//! HAProxy's `option httplog` and `option httpslog`:
//!
//! ```text
//! peer:port [time] frontend backend/server 0/0/1/2/3 status size … [{headers} [{headers}]] "request" …
//! ```

use memchr::memchr;

use super::context::{Context, Text};
use crate::replay::log::cursor::Cursor;
use crate::replay::log::entry;
use crate::replay::log::record::Record;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    if text.bytes.starts_with(b"Connect from ") {
        return Err(Unreadable::NoHttpLog);
    }
    let mut fields = Cursor(text.bytes);
    let [client, [b'[', time @ .., b']']] = fields.words() else { return Err(Unreadable::Format) };
    let peer = entry::peer_before_port(client).ok_or(Unreadable::Format)?;
    let [_frontend, server, timers, status] = fields.words();
    match timers.split(|byte| *byte == b'/').count() {
        5 => {}
        3 => return Err(Unreadable::NoHttpLog),
        // Failed handshakes and the like have a sentence here.
        _ if !status.is_empty() => return Ok(Record::Other),
        _ => return Err(Unreadable::CutOff),
    }
    // In what a caller sent, HAProxy escapes quotes, braces and bars.
    let (before, request) = split_at(fields.0, b'"').ok_or(Unreadable::CutOff)?;
    let (request, _) = split_at(request, b'"').ok_or(Unreadable::CutOff)?;
    let captured = split_at(before, b'{').and_then(|(_, rest)| split_at(rest, b'}'));

    let mut entry = context.entry(Writer::Haproxy, time, &unescape(request), status)?;
    entry.peer = peer;
    entry.forwarded_for = captured
        .and_then(|(headers, _)| forwarded_for(headers))
        .and_then(|list| entry::forwarded_for(list, &mut context.arena));
    entry.was_answered_by_proxy = server.ends_with(b"/<NOSRV>") || server.ends_with(b"/<STATS>");
    Ok(Record::Request(entry))
}

/// Captured headers have no names. A list of addresses is `X-Forwarded-For`. So is one address,
/// unless it is private or has a port, as in a `Host` header.
fn forwarded_for(headers: &[u8]) -> Option<&[u8]> {
    let values = || headers.rsplit(|byte| *byte == b'|');
    let is_list = |value: &&[u8]| {
        let (before, last) = entry::split_last(value);
        !before.is_empty() && matches!(entry::peer(last), Ok(Some(_)))
    };
    let is_public = |value: &&[u8]| {
        let address = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
        address.is_some_and(|address| match address {
            std::net::IpAddr::V4(v4) => !v4.is_private() && !v4.is_loopback(),
            std::net::IpAddr::V6(_) => true,
        })
    };
    values().find(is_list).or_else(|| values().find(is_public))
}

fn split_at(text: &[u8], mark: u8) -> Option<(&[u8], &[u8])> {
    memchr(mark, text).map(|at| (&text[..at], &text[at + 1..]))
}

/// Undoes `#22` and the like.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some((before, rest)) = split_at(text, b'#') {
        let hex = rest.get(..2).and_then(|hex| str::from_utf8(hex).ok());
        let byte = hex.and_then(|hex| u8::from_str_radix(hex, 16).ok());
        plain.extend_from_slice(before);
        plain.push(byte.unwrap_or(b'#'));
        text = if byte.is_some() { &rest[2..] } else { rest };
    }
    plain.extend_from_slice(text);
    plain
}
