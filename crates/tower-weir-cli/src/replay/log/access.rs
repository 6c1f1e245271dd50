//! The common and combined formats of nginx and Apache:
//!
//! ```text
//! [vhost] peer ident user [time] "request" status size ["referer" "agent"] ["forwarded-for"]
//! ```

use std::borrow::Cow;
use std::net::IpAddr;

use http::header::{REFERER, USER_AGENT};
use memchr::{memchr, memchr_iter, memchr2, memrchr};
use tower_weir::policy::KeyPart;

use super::entry::{self, Arena, Entry, Fact, Unreadable, is_present};
use super::fields::Parts;
use super::time::Times;

/// Where the two headers of the combined format go, if some rule is keyed by them.
pub(super) struct Format {
    referer: Option<Fact>,
    agent: Option<Fact>,
}

impl Format {
    pub(super) fn new(parts: &Parts) -> Self {
        let header = |name| parts.fact(&KeyPart::Header(name));
        Self { referer: header(REFERER), agent: header(USER_AGENT) }
    }

    pub(super) fn parse(
        &self,
        line: &[u8],
        times: &mut Times,
        arena: &mut Arena,
    ) -> Result<Entry, Unreadable> {
        // A caller chooses the user name, brackets and all, but a quote in it is escaped.
        let close = memchr_iter(b']', line).find(|at| line[at + 1..].starts_with(b" \""));
        let close = close.ok_or(Unreadable::Format)?;
        let open = memrchr(b'[', &line[..close]).ok_or(Unreadable::Format)?;

        let mut fields = Fields(&line[close + 1..]);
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
        let forwarded_for = forwarded_for.map_or_else(|| fields.list().into(), unescape);

        let time = times.parse(&line[open + 1..close])?;
        let (peer, user) = caller(&line[..open])?;
        let (method, uri) = entry::request_line(&unescape(request), arena)?;
        let mut facts = Vec::new();
        for (fact, value) in
            [(Some(Fact::User), user), (self.referer, referer), (self.agent, agent)]
        {
            if let Some((fact, value)) = fact.zip(value).filter(|(_, value)| is_present(value)) {
                facts.push((fact, entry::text(&unescape(value)).into()));
            }
        }
        Ok(Entry {
            time,
            method,
            uri,
            status: entry::status(status),
            peer,
            forwarded_for: entry::forwarded_for(&forwarded_for, arena),
            facts,
        })
    }
}

/// The peer and the user, from what stands before the time.
fn caller(text: &[u8]) -> Result<(Option<IpAddr>, Option<&[u8]>), Unreadable> {
    let mut fields = Fields(text);
    let first = fields.word();
    let mut after_second = Fields(fields.0);
    let second = after_second.word();
    // Where an address stands in the place of the ident, the first word was a virtual host.
    let peer = match is_present(second).then(|| entry::peer(second)) {
        Some(Ok(Some(peer))) => {
            fields = after_second;
            Some(peer)
        }
        _ => entry::peer(first)?,
    };
    let _ident = fields.word();
    // Apache writes an empty name as two quotes.
    Ok((peer, Some(fields.0.trim_ascii()).filter(|user| *user != b"\"\"")))
}

/// What is left of a line.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn word(&mut self) -> &'a [u8] {
        let text = self.0.trim_ascii_start();
        let word;
        (word, self.0) =
            text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()));
        word
    }

    /// The next field, still escaped, if it is in quotes.
    fn quoted(&mut self) -> Result<Option<&'a [u8]>, Unreadable> {
        let Some(text) = self.0.trim_ascii_start().strip_prefix(b"\"") else { return Ok(None) };
        let mut at = 0;
        loop {
            at += text
                .get(at..)
                .and_then(|rest| memchr2(b'"', b'\\', rest))
                .ok_or(Unreadable::CutOff)?;
            if text[at] == b'"' {
                self.0 = &text[at + 1..];
                return Ok(Some(&text[..at]));
            }
            at += 2;
        }
    }

    /// A list of addresses without quotes, like `192.0.2.1, 10.0.0.2`. Empty if the next field is
    /// something else, such as a duration.
    fn list(&mut self) -> &'a [u8] {
        let text = self.0.trim_ascii_start();
        while self.word().ends_with(b",") {}
        let list = &text[..text.len() - self.0.len()];
        let last = list.rsplit(|byte| matches!(byte, b',' | b' ')).next().unwrap_or_default();
        if matches!(entry::peer(last), Ok(Some(_))) { list } else { &[] }
    }
}

/// Undoes `\xHH`, which both servers write, and Apache's `\"`, `\\`, `\t` and the like.
fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    let mut plain = Vec::new();
    while let Some(at) = memchr(b'\\', text) {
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
