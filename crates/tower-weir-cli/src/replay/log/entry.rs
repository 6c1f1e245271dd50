//! One request, as far as a log line tells of it.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use bytes::{Bytes, BytesMut};
use http::{HeaderValue, Method, StatusCode, Uri};

use super::unreadable::Unreadable;
use super::writer::Writer;

pub(in crate::replay) struct Entry {
    /// Microseconds since the epoch.
    pub(in crate::replay) time: u64,
    pub(in crate::replay) method: Method,
    pub(in crate::replay) uri: Uri,
    pub(in crate::replay) status: Option<StatusCode>,
    pub(in crate::replay) peer: Option<IpAddr>,
    pub(in crate::replay) forwarded_for: Option<HeaderValue>,
    pub(in crate::replay) facts: Vec<(Fact, Box<str>)>,
    pub(in crate::replay) writer: Writer,
    /// From a cache, or with a redirect or a refusal of its own, so that no app saw the request.
    pub(in crate::replay) was_answered_by_proxy: bool,
}

/// Something that only some logs say of a request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::replay) enum Fact {
    User,
    Tier,
    Client,
    Org,
    /// There is one of these for each role.
    Role,
    /// A JSON object, to be read by the policy's own claim names.
    Claims,
    /// The value of the key part at this position in [`WantedParts`](super::WantedParts).
    Part(usize),
}

impl Entry {
    pub(in crate::replay) fn fact(&self, wanted: Fact) -> Option<&str> {
        self.facts.iter().find(|(fact, _)| *fact == wanted).map(|(_, value)| &**value)
    }

    /// About the bytes that it holds on to.
    pub(super) fn size(&self) -> usize {
        let facts = self.facts.iter().map(|(_, value)| 64 + value.len()).sum::<usize>();
        size_of::<Self>()
            + self.method.as_str().len()
            + self.uri.authority().map_or(0, |authority| authority.as_str().len())
            + self.uri.path_and_query().map_or(0, |target| target.as_str().len())
            + self.forwarded_for.as_ref().map_or(0, HeaderValue::len)
            + facts
    }
}

/// Packs the text of neighbouring entries together. An allocation for each, made on one thread
/// and freed on another, would cost more than the limiter's decision.
#[derive(Default)]
pub(super) struct Arena(BytesMut);

impl Arena {
    /// Small, since one entry that waits in the reorder window keeps its whole block.
    const BLOCK: usize = 1024;

    fn keep(&mut self, text: &[u8]) -> Bytes {
        if self.0.capacity() < text.len() {
            self.0 = BytesMut::with_capacity(text.len().max(Self::BLOCK));
        }
        self.0.extend_from_slice(text);
        self.0.split().freeze()
    }
}

/// Logs write `-`, or nothing, for what a request did not have.
pub(super) fn is_present(value: &[u8]) -> bool {
    !matches!(value, b"" | b"-")
}

/// Bytes that are not UTF-8 are percent-encoded, so that names which differ in them stay apart.
pub(super) fn text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    }
    text.into()
}

/// Reads `GET /path HTTP/1.1`, with or without the version.
pub(super) fn request_line(line: &[u8], arena: &mut Arena) -> Result<(Method, Uri), Unreadable> {
    let space = memchr::memchr(b' ', line).ok_or(Unreadable::Request)?;
    let rest = &line[space + 1..];
    let target = match memchr::memrchr(b' ', rest) {
        Some(space) if rest[space + 1..].starts_with(b"HTTP/") => &rest[..space],
        _ => rest,
    };
    request(&line[..space], target.trim_ascii(), arena)
}

pub(super) fn request(
    method: &[u8],
    target: &[u8],
    arena: &mut Arena,
) -> Result<(Method, Uri), Unreadable> {
    // The fragment means nothing to the limiter, and `Uri` would keep its bytes unseen.
    let target = &target[..memchr::memchr(b'#', target).unwrap_or(target.len())];
    let parsed =
        Method::from_bytes(method).ok().zip(Uri::from_maybe_shared(arena.keep(target)).ok());
    let has_path =
        |(method, uri): &(Method, Uri)| !uri.path().is_empty() || method == Method::CONNECT;
    parsed.filter(has_path).ok_or(Unreadable::Request)
}

/// Servers log 0, 000 and the like where they sent no response.
pub(super) fn status(text: &[u8]) -> Option<StatusCode> {
    StatusCode::from_bytes(text.strip_suffix(b".0").unwrap_or(text)).ok()
}

/// Reads a peer, with or without brackets, a port or a zone. One on a Unix socket has no address.
pub(in crate::replay) fn peer(text: &[u8]) -> Result<Option<IpAddr>, Unreadable> {
    let text = str::from_utf8(text).map_err(|_| Unreadable::Address)?;
    let decorated = || {
        let bare = text.trim_start_matches('[').split([']', '%']).next()?;
        bare.parse().or_else(|_| bare.parse().map(|with_port: SocketAddr| with_port.ip())).ok()
    };
    match text.parse().ok().or_else(decorated) {
        Some(address) => Ok(Some(address)),
        None if text == "localhost" => Ok(Some(Ipv4Addr::LOCALHOST.into())),
        None if matches!(text, "-" | "@") || text.starts_with("unix:") => Ok(None),
        None => Err(Unreadable::Address),
    }
}

/// Reads `ADDRESS:PORT` where the port is always there, even after IPv6 without brackets.
pub(super) fn peer_before_port(text: &[u8]) -> Option<Option<IpAddr>> {
    match &text[..memchr::memrchr(b':', text)?] {
        b"unix" => Some(None),
        address => peer(address).ok(),
    }
}

/// Splits a list of addresses before its last entry.
pub(super) fn split_last(list: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b',', list).map_or((&[], list), |at| (&list[..at], list[at + 1..].trim_ascii()))
}

pub(super) fn forwarded_for(text: &[u8], arena: &mut Arena) -> Option<HeaderValue> {
    is_present(text).then(|| HeaderValue::from_maybe_shared(arena.keep(text)).ok())?
}
