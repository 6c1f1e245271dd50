//! The common and combined formats of nginx, Apache and Traefik:
//!
//! ```text
//! [vhost] peer ident user [time] "request" status size ["referer" "agent"] ["forwarded-for"]
//! ```

use std::net::IpAddr;

use memchr::{memchr, memchr_iter, memmem, memrchr};

use super::context::{Context, Text, add_fact, unescape};
use crate::replay::log::cursor::Cursor;
use crate::replay::log::entry::{self, Fact, is_present};
use crate::replay::log::record::Record;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

/// What stands before the time.
struct Caller<'a> {
    peer: Option<IpAddr>,
    /// The addresses before the peer's, where a list stands in its place.
    forwarded_for: &'a [u8],
    user: Option<&'a [u8]>,
}

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    let line = text.bytes;
    // A caller chooses the user name, brackets and all, but a quote in it is escaped.
    let close = memchr_iter(b']', line).find(|at| line[at + 1..].starts_with(b" \""));
    let close = close.filter(|_| !line.starts_with(b"{")).ok_or(Unreadable::Format)?;
    let open = memrchr(b'[', &line[..close]).ok_or(Unreadable::Format)?;

    let mut fields = Cursor(&line[close + 1..]);
    let request = fields.quoted()?.ok_or(Unreadable::Format)?;
    let (status, size) = (fields.word(), fields.word());
    if size.is_empty() {
        return Err(Unreadable::CutOff);
    }
    if is_present(status) && !status.iter().all(u8::is_ascii_digit) {
        return Err(Unreadable::Format);
    }
    let (referer, agent, forwarded_for) = match (fields.quoted()?, fields.quoted()?) {
        (only, None) => (None, None, only),
        (referer, agent) => (referer, agent, fields.quoted()?),
    };
    let trailing = forwarded_for.map_or_else(|| bare_list(fields).into(), unescape);

    let caller = caller(&line[..open])?;
    let time = &line[open + 1..close];
    let mut entry = context.entry(Writer::Server, time, &unescape(request), status)?;
    let forwarded_for = if is_present(&trailing) { &trailing } else { caller.forwarded_for };
    entry.peer = caller.peer;
    entry.forwarded_for = entry::forwarded_for(forwarded_for, &mut context.arena);
    add_fact(&mut entry, Some(Fact::User), caller.user);
    add_fact(&mut entry, context.names.referer, referer);
    add_fact(&mut entry, context.names.agent, agent);
    Ok(Record::Request(entry))
}

fn caller(text: &[u8]) -> Result<Caller<'_>, Unreadable> {
    let (forwarded_for, text) = leading_list(text).unwrap_or((&[], text));
    let mut fields = Cursor(text);
    let first = fields.word();
    let mut after_second = Cursor(fields.0);
    let second = after_second.word();
    // Where an address stands in the place of the ident, the first word was a virtual host.
    let peer = match is_present(second).then(|| entry::peer(second)) {
        Some(Ok(Some(peer))) => {
            fields = after_second;
            Some(peer)
        }
        _ => entry::peer(first)?,
    };
    // Such an ident is the tag of a syslog header, and the address before it the server's own.
    if fields.word().ends_with(b":") {
        return Err(Unreadable::Format);
    }
    // Apache writes an empty name as two quotes.
    let user = Some(fields.0.trim_ascii()).filter(|user| *user != b"\"\"");
    Ok(Caller { peer, forwarded_for, user })
}

/// Traefik, and servers set up to, write the whole of `X-Forwarded-For` in place of the peer.
/// Returns the entries before the last, and the text from the last on.
fn leading_list(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let first_comma = memchr(b',', text)?;
    let comma = memrchr(b',', &text[..memmem::find(text, b" - ")?])?;
    let start = memrchr(b' ', text[..first_comma].trim_ascii_end()).map_or(0, |space| space + 1);
    Some((&text[start..comma], &text[comma + 1..]))
}

/// A list of addresses without quotes, like `192.0.2.1, 10.0.0.2`. Empty if the next field is
/// something else, such as a duration.
fn bare_list(mut fields: Cursor<'_>) -> &[u8] {
    let start = fields.rest();
    while fields.word().ends_with(b",") {}
    let list = fields.passed(start);
    let last = list.rsplit(|byte| matches!(byte, b',' | b' ')).next().unwrap_or_default();
    if matches!(entry::peer(last), Ok(Some(_))) { list } else { &[] }
}
