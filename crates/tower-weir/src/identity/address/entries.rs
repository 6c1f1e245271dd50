//! The entries of a forwarding header, from the right.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName};

use crate::policy::AddressHeader;

static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_NAME: HeaderName = FORWARDED;

/// Entries further from the right are not read.
const MAX_ENTRIES: usize = 64;

/// Shows `visit` each entry, from the right, until it returns something. An entry that is no
/// address is `None`. The first `skipped` are not even read.
#[inline]
pub(crate) fn search<T>(
    header: &AddressHeader,
    headers: &HeaderMap,
    skipped: usize,
    mut visit: impl FnMut(Option<IpAddr>) -> Option<T>,
) -> Option<T> {
    let (name, is_list) = match header {
        AddressHeader::XForwardedFor => (&X_FORWARDED_FOR, true),
        AddressHeader::Forwarded => (&FORWARDED_NAME, true),
        AddressHeader::OneValue(name) => (name, false),
    };
    let mut position = 0;
    for line in headers.get_all(name).into_iter().rev() {
        let mut rest = Some(line.as_bytes());
        while let Some(text) = rest {
            let entry;
            (rest, entry) = split_last(header, text);
            position += 1;
            if position > MAX_ENTRIES {
                return None;
            }
            let found = if position > skipped { visit(read(header, entry)) } else { None };
            if found.is_some() || !is_list {
                return found;
            }
        }
    }
    None
}

/// What comes before the last entry of a line, and that entry.
#[inline]
fn split_last<'a>(header: &AddressHeader, line: &'a [u8]) -> (Option<&'a [u8]>, &'a [u8]) {
    let comma = match header {
        AddressHeader::XForwardedFor => memchr::memrchr(b',', line),
        AddressHeader::Forwarded => last_unquoted(line, b','),
        AddressHeader::OneValue(_) => None,
    };
    comma.map_or((None, line), |comma| (Some(&line[..comma]), &line[comma + 1..]))
}

#[inline]
fn read(header: &AddressHeader, entry: &[u8]) -> Option<IpAddr> {
    match header {
        AddressHeader::Forwarded => forwarded_for(entry),
        AddressHeader::OneValue(name) if name == "cloudfront-viewer-address" => {
            parse_with_port(entry)
        }
        _ => parse(entry),
    }
}

/// Reads an address, with or without brackets, a port or a zone.
#[inline]
pub(crate) fn parse(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry.trim_ascii()).ok()?;
    text.parse().ok().or_else(|| parse_decorated(text))
}

fn parse_decorated(text: &str) -> Option<IpAddr> {
    let bare = match text.strip_prefix('[') {
        Some(rest) => rest.split_once(']')?.0,
        None => text,
    };
    let bare = bare.split('%').next()?;
    // RFC 7239 lets a proxy hide the port behind a name.
    let hidden_port = || bare.split_once(":_")?.0.parse().ok();
    (bare.parse().or_else(|_| bare.parse().map(|with_port: SocketAddr| with_port.ip())).ok())
        .or_else(hidden_port)
        .or_else(|| before_port(bare))
}

/// Reads `ADDRESS:PORT`, in which an IPv6 address has no brackets. The port must not be taken for
/// its last group, or each connection would be a new address.
fn parse_with_port(entry: &[u8]) -> Option<IpAddr> {
    str::from_utf8(entry.trim_ascii()).ok().and_then(before_port).or_else(|| parse(entry))
}

fn before_port(text: &str) -> Option<IpAddr> {
    let (address, port) = text.rsplit_once(':')?;
    port.parse::<u16>().ok().and(address.parse::<Ipv6Addr>().ok()).map(IpAddr::V6)
}

/// The one `for` of an RFC 7239 element.
fn forwarded_for(element: &[u8]) -> Option<IpAddr> {
    let mut values = rsplit_unquoted(element, b';').filter_map(|pair| {
        let (name, value) = pair.trim_ascii().split_at_checked(4)?;
        name.eq_ignore_ascii_case(b"for=").then_some(value)
    });
    let value = values.next().filter(|_| values.next().is_none())?;
    parse(value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\"")).unwrap_or(value))
}

/// Splits from the right, at separators that are outside quotes.
fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let at = last_unquoted(text, separator);
        rest = at.map(|at| &text[..at]);
        Some(&text[at.map_or(0, |at| at + 1)..])
    })
}

/// The position of the last separator that is outside quotes.
fn last_unquoted(text: &[u8], separator: u8) -> Option<usize> {
    let mut quoted = false;
    (0..text.len()).rev().find(|&at| {
        let escapes = || text[..at].iter().rev().take_while(|byte| **byte == b'\\').count();
        quoted ^= text[at] == b'"' && escapes() % 2 == 0;
        text[at] == separator && !quoted
    })
}
