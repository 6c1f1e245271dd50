//! The client address: the peer, or whom a trusted proxy says it speaks for.
//!
//! Headers are read from the right, as bytes. What a caller put on the left is never looked at,
//! so nothing there, however malformed, can change what the proxy wrote.

mod entries;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

pub(crate) use entries::{parse, search};
use http::HeaderMap;

use crate::policy::{ClientIp, Trust};

/// Where a client address came from.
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
    let of_peer = || peer.map(|peer| canonical(peer.ip()));
    if !is_trusted(&settings.trust, peer) {
        return (of_peer(), Source::UntrustedPeer);
    }
    let skipped = settings.hops.map_or(0, |hops| hops.saturating_sub(1));
    // An unreadable entry ends the search: the one beyond it may be the caller's own.
    let found = search(&settings.header, headers, skipped, |entry| match entry {
        Some(proxy) if settings.passes_over(proxy) => None,
        entry => Some(entry),
    });
    match found.flatten() {
        Some(client) => (Some(canonical(client)), Source::Header),
        None => (of_peer(), Source::Peer),
    }
}

#[inline]
fn is_trusted(trust: &Trust, peer: Option<&SocketAddr>) -> bool {
    match (trust, peer) {
        (Trust::Any, _) => true,
        (Trust::Private, Some(peer)) => is_private(peer.ip()),
        (Trust::Listed(_), Some(peer)) => trust.lists(peer.ip()),
        (Trust::None, _) | (_, None) => false,
    }
}

/// Whether no stranger can connect from this address: it is loopback, private or link-local.
#[inline]
pub(crate) fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.is_private() || v4.is_loopback() || v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_loopback() || v6.is_unicast_link_local(),
    }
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

#[cfg(test)]
mod tests {
    use http::{HeaderName, HeaderValue};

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
            (b"2001:db8:1:100:1:2:3:4:443", "2001:db8:1:100:1:2:3:4"),
            (b"2001:db8::1:50001", "2001:db8::1"),
            (b"2001:db8::1:443", "2001:db8::1:443"),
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
    fn the_last_line_is_found_among_any_number_of_headers() {
        let mut headers = HeaderMap::new();
        for count in 0..24 {
            let address = IpAddr::from([192, 0, 2, count]);
            headers.append("x-forwarded-for", address.to_string().parse().unwrap());
            headers
                .append(format!("x-forwarded-{count}").parse::<HeaderName>().unwrap(), 99.into());
            assert_eq!(find(&ClientIp::new().trust_any_proxy(), None, &headers).0, Some(address));
        }
    }

    #[test]
    fn in_cloudfront_s_header_the_last_group_is_the_port() {
        let settings = ClientIp::new().header("CloudFront-Viewer-Address");
        for (line, expected) in [
            ("2001:db8:1:100:1:2:3:4:50001", "2001:db8:1:100:1:2:3:4"),
            ("2001:db8::4:443", "2001:db8::4"),
            ("2001:db8:::443", "2001:db8::"),
            ("[2001:db8::4]:443", "2001:db8::4"),
            ("203.0.113.7:50001", "203.0.113.7"),
            ("::ffff:203.0.113.7:50001", "203.0.113.7"),
        ] {
            let lines = [line.as_bytes()];
            assert_eq!(client(&settings, PEER, "cloudfront-viewer-address", &lines), expected);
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
            (&ClientIp::new(), "169.254.1.1", "10.9.9.9"),
            (&ClientIp::new(), "fe80::1", "10.9.9.9"),
            (&ClientIp::new(), "100.64.0.2", "100.64.0.2"),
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
