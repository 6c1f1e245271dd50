//! The client address: the peer, or whom a trusted proxy says it speaks for.
//!
//! Headers are read from the right, as bytes. What a caller put on the left is never looked at,
//! so nothing there, however malformed, can change what the proxy wrote.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::dotted::{Dotted, is_start_of_entry};
use crate::policy::{AddressHeader, ClientIp, Trust};

const NAME: &str = "x-forwarded-for";
static X_FORWARDED_FOR: HeaderName = HeaderName::from_static(NAME);

/// Entries further from the right are not read.
const MAX_ENTRIES: usize = 64;

/// Looking at so many names is quicker than hashing one.
const FEW_HEADERS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Header,
    /// The peer, which is not a trusted proxy.
    UntrustedPeer,
    /// The peer, since the header has no usable entry.
    Peer,
}

#[inline]
pub(crate) fn find(
    settings: &ClientIp,
    peer: Option<&SocketAddr>,
    headers: &HeaderMap,
) -> (Option<IpAddr>, Source) {
    if !is_trusted(settings, peer) {
        return (peer.map(|peer| canonical(peer.ip())), Source::UntrustedPeer);
    }
    if let Some(client) = usual_line(settings, headers).and_then(last_ipv4)
        && !is_listed(settings, client.into())
    {
        return (Some(client.into()), Source::Header);
    }
    match from_header(settings, headers) {
        Some(client) => (Some(canonical(client)), Source::Header),
        None => (peer.map(|peer| canonical(peer.ip())), Source::Peer),
    }
}

/// The text of the IPv4 address that `find` gives, or `None` where that is not quick to tell. To
/// save parsing, it may instead be digits and dots that are no address, like `1.02.3`, for which no
/// request ever opens a counter.
#[inline(always)]
pub(crate) fn find_dotted(
    settings: &ClientIp,
    peer: Option<&SocketAddr>,
    headers: &HeaderMap,
) -> Option<Dotted> {
    if !matches!(settings.trust, Trust::Listed(_))
        && is_trusted(settings, peer)
        && let Some(line) = usual_line(settings, headers)
    {
        return Dotted::last_of(line);
    }
    match find(settings, peer, headers).0? {
        IpAddr::V4(client) => Some(client.into()),
        _ => None,
    }
}

#[inline(always)]
fn is_trusted(settings: &ClientIp, peer: Option<&SocketAddr>) -> bool {
    let is_private = |peer: &Ipv4Addr| peer.is_private() || peer.is_loopback();
    match (&settings.trust, peer) {
        (Trust::Any, _) => true,
        (Trust::Private, Some(SocketAddr::V4(peer))) => is_private(peer.ip()),
        (Trust::Private, Some(SocketAddr::V6(peer))) => match peer.ip().to_ipv4_mapped() {
            Some(peer) => is_private(&peer),
            None => peer.ip().is_unique_local() || peer.ip().is_loopback(),
        },
        (_, peer) => peer.is_some_and(|peer| is_listed(settings, peer.ip().to_canonical())),
    }
}

#[inline(always)]
fn is_listed(settings: &ClientIp, address: IpAddr) -> bool {
    matches!(&settings.trust, Trust::Listed(list) if list.iter().any(|net| net.contains(&address)))
}

/// The line that ends in the client's entry, under the usual settings.
#[inline(always)]
fn usual_line<'a>(settings: &ClientIp, headers: &'a HeaderMap) -> Option<&'a [u8]> {
    let (AddressHeader::XForwardedFor, None | Some(1)) = (&settings.header, settings.hops) else {
        return None;
    };
    last_line(headers).map(HeaderValue::as_bytes)
}

#[inline(always)]
fn last_line(headers: &HeaderMap) -> Option<&HeaderValue> {
    if headers.len() > FEW_HEADERS {
        return headers.get_all(&X_FORWARDED_FOR).into_iter().next_back();
    }
    let mut last = None;
    for (name, line) in headers {
        if name.as_str() == NAME {
            last = Some(line);
        }
    }
    last
}

fn from_header(settings: &ClientIp, headers: &HeaderMap) -> Option<IpAddr> {
    let is_listed = |address| is_listed(settings, address);
    let lines = |name| headers.get_all(name).into_iter().rev().map(|line| line.as_bytes());
    match &settings.header {
        AddressHeader::XForwardedFor => pick(
            lines(&X_FORWARDED_FOR).flat_map(|line| line.rsplit(|byte| *byte == b',')),
            parse,
            settings.hops,
            is_listed,
        ),
        AddressHeader::Forwarded => pick(
            lines(&FORWARDED).flat_map(|line| rsplit_unquoted(line, b',')),
            forwarded_for,
            settings.hops,
            is_listed,
        ),
        AddressHeader::OneValue(name) => lines(name).next().and_then(parse),
    }
}

/// A short cut for the usual line, whose last entry is a bare IPv4 address. It accepts nothing
/// that `parse` does not.
#[inline(always)]
fn last_ipv4(mut line: &[u8]) -> Option<Ipv4Addr> {
    let mut bits = 0;
    for shift in [0, 8, 16, 24] {
        let digit = |byte: &u8| u32::from(byte - b'0');
        let (rest, octet) = match line {
            [rest @ .., a @ b'1'..=b'2', b @ b'0'..=b'9', c @ b'0'..=b'9'] => {
                (rest, digit(a) * 100 + digit(b) * 10 + digit(c))
            }
            [rest @ .., b @ b'1'..=b'9', c @ b'0'..=b'9'] => (rest, digit(b) * 10 + digit(c)),
            [rest @ .., c @ b'0'..=b'9'] => (rest, digit(c)),
            _ => return None,
        };
        bits |= u32::from(u8::try_from(octet).ok()?) << shift;
        line = if shift < 24 { rest.strip_suffix(b".")? } else { rest };
    }
    is_start_of_entry(line).then_some(Ipv4Addr::from_bits(bits))
}

/// An unreadable entry ends the search: the one beyond it may be the caller's own.
#[inline]
fn pick<'a>(
    entries: impl Iterator<Item = &'a [u8]>,
    parse: impl Fn(&[u8]) -> Option<IpAddr>,
    hops: Option<usize>,
    is_proxy: impl Fn(IpAddr) -> bool,
) -> Option<IpAddr> {
    for entry in entries.take(MAX_ENTRIES).skip(hops.map_or(0, |hops| hops.saturating_sub(1))) {
        let address = parse(entry)?;
        if hops.is_some() || !is_proxy(address.to_canonical()) {
            return Some(address);
        }
    }
    None
}

/// IPv4 that is carried inside IPv6, mapped or through NAT64, is IPv4.
#[inline]
pub(crate) fn canonical(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) if v6.to_bits() >> 32 == 0x64_ff9b << 64 => {
            Ipv4Addr::from_bits(v6.to_bits() as u32).into()
        }
        _ => address.to_canonical(),
    }
}

/// Reads an address, with or without brackets, a port or a zone.
#[inline]
pub(crate) fn parse(entry: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(entry.trim_ascii()).ok()?;
    text.parse().ok().or_else(|| {
        let bare = match text.strip_prefix('[') {
            Some(rest) => rest.split_once(']')?.0,
            None => text,
        };
        let bare = bare.split('%').next()?;
        // RFC 7239 lets a proxy hide the port behind a name.
        let hidden_port = || bare.split_once(":_")?.0.parse().ok();
        bare.parse()
            .or_else(|_| bare.parse().map(|with_port: SocketAddr| with_port.ip()))
            .ok()
            .or_else(hidden_port)
    })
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
        let mut quoted = false;
        for (index, &byte) in text.iter().enumerate().rev() {
            if byte == b'"'
                && text[..index].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0
            {
                quoted = !quoted;
            } else if byte == separator && !quoted {
                rest = Some(&text[..index]);
                return Some(&text[index + 1..]);
            }
        }
        Some(text)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: &str = "10.0.0.1";

    fn client(settings: &ClientIp, peer: &str, name: &'static str, lines: &[&[u8]]) -> String {
        let mut headers = HeaderMap::new();
        lines
            .iter()
            .for_each(|line| _ = headers.append(name, HeaderValue::from_bytes(line).unwrap()));
        find(settings, peer.parse().ok().map(|peer| SocketAddr::new(peer, 1)).as_ref(), &headers)
            .0
            .map_or("none".into(), |address| address.to_string())
    }

    #[test]
    fn the_rightmost_entry_is_the_client_in_any_spelling() {
        for (line, expected) in [
            (&b"192.0.2.1, 203.0.113.7:50001"[..], "203.0.113.7"),
            (b"\xff\xfe\", 203.0.113.7", "203.0.113.7"),
            (b"[2001:DB8:0::1]:443", "2001:db8::1"),
            (b"[2001:db8::1]", "2001:db8::1"),
            (b"fe80::1%eth0", "fe80::1"),
            (b"::ffff:192.0.2.1", "192.0.2.1"),
            (b"64:ff9b::c000:201", "192.0.2.1"),
            (b"192.0.2.1, unknown", PEER),
            (b"192.0.2.1,", PEER),
            (b"0300.0.2.1", PEER),
            (b"192.0.2.01", PEER),
            (b"192.0.2.256", PEER),
            (b"192.0.2", PEER),
            (b"", PEER),
        ] {
            assert_eq!(
                client(&ClientIp::new(), PEER, "x-forwarded-for", &[b"198.51.100.9", line]),
                expected
            );
        }
    }

    #[test]
    fn the_short_cut_agrees_with_the_parser() {
        let octets =
            ["0", "7", "10", "99", "100", "255", "256", "300", "00", "01", "010", "1000", "", "x"];
        for lead in ["", "9.9.9.9,", "9.9.9.9, ", "x ", "1", "1.", "::ffff:"] {
            for (octet, position) in
                octets.iter().flat_map(|octet| (0..4).map(move |position| (octet, position)))
            {
                let mut parts = ["1", "22", "133", "4"];
                parts[position] = octet;
                let line = format!("{lead}{}", parts.join("."));
                let expected = line.rsplit(',').next().unwrap().trim().parse().ok();
                assert_eq!(last_ipv4(line.as_bytes()), expected, "{line}");
            }
        }
    }

    #[test]
    fn the_last_line_is_found_among_any_number_of_headers() {
        let mut headers = HeaderMap::new();
        for count in 0..3 * FEW_HEADERS {
            headers.append(&X_FORWARDED_FOR, count.into());
            headers
                .append(format!("x-forwarded-{count}").parse::<HeaderName>().unwrap(), 99.into());
            assert_eq!(last_line(&headers), Some(&count.into()));
        }
    }

    #[test]
    fn only_trusted_peers_are_believed() {
        let listed =
            ClientIp::new().trusted_proxy("10.0.0.0/8").trusted_proxy("::ffff:198.51.100.0/120");
        let line: &[u8] = b"192.0.2.1, 203.0.113.7, 198.51.100.4, 10.9.9.9";
        for (settings, peer, expected) in [
            (&ClientIp::new(), "8.8.8.8", "8.8.8.8"),
            (&ClientIp::new(), "64:ff9b::a00:1", "10.0.0.1"),
            (&ClientIp::new(), "::ffff:127.0.0.1", "10.9.9.9"),
            (&ClientIp::new(), "", "none"),
            (&ClientIp::new().trust_no_proxy(), PEER, PEER),
            (&ClientIp::new().trust_any_proxy(), "", "10.9.9.9"),
            (&ClientIp::new().hops(2), PEER, "198.51.100.4"),
            (&ClientIp::new().hops(5), PEER, PEER),
            (&ClientIp::new().header("cf-connecting-ip"), PEER, PEER),
            (&listed, PEER, "203.0.113.7"),
            (&listed, "192.168.0.1", "192.168.0.1"),
        ] {
            assert_eq!(
                client(settings, peer, "x-forwarded-for", &[line]),
                expected,
                "{settings:?} from {peer}"
            );
        }
    }

    #[test]
    fn quotes_in_a_forwarded_header_hide_and_forge_nothing() {
        for (line, expected) in [
            (&br#"for=192.0.2.1, For="[2001:db8::1]:4711";proto=https"#[..], "2001:db8::1"),
            (br#"for="192.0.2.1, for=203.0.113.7"#, "203.0.113.7"),
            (br#"for=203.0.113.7;host="a, for=192.0.2.1""#, "203.0.113.7"),
            (br#"for=203.0.113.7;host="a\";for=192.0.2.1;b=\\""#, "203.0.113.7"),
            (br#"for="203.0.113.7:_port""#, "203.0.113.7"),
            (b"for=203.0.113.7;for=192.0.2.1", PEER),
            (b"for=192.0.2.1, for=_hidden", PEER),
        ] {
            assert_eq!(
                client(&ClientIp::new().header("Forwarded"), PEER, "forwarded", &[line]),
                expected
            );
        }
    }

    #[test]
    fn a_one_value_header_holds_one_value() {
        let settings = ClientIp::new().header("x-real-ip");
        assert_eq!(
            client(&settings, PEER, "x-real-ip", &[b"192.0.2.1", b"203.0.113.7"]),
            "203.0.113.7"
        );
        assert_eq!(client(&settings, PEER, "x-real-ip", &[b"192.0.2.1, 203.0.113.7"]), PEER);
    }
}
