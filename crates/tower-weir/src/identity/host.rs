//! The host that a request is for. HTTP/1 has it in a header, and HTTP/2 in the URI.

use std::cell::LazyCell;

use http::header::HOST;

use crate::RequestHead;
use crate::matching::Disputed;

/// The host as it was sent. A request can name it in several places, and they must agree.
pub(super) fn of<'a>(head: &RequestHead<'a>) -> Result<Option<&'a [u8]>, Disputed> {
    let in_uri = head.uri().authority().map(|authority| authority.as_str().as_bytes());
    let lines = head.headers().get_all(HOST).iter().map(|line| line.as_bytes().trim_ascii());
    let mut hosts = lines.chain(in_uri);
    let Some(first) = hosts.next() else { return Ok(None) };
    let agreed = LazyCell::new(|| canonical(first));
    if hosts.all(|other| canonical(other) == *agreed) { Ok(Some(first)) } else { Err(Disputed) }
}

/// The one spelling of a host: in lower case, with no user, no port and no final dot.
pub(crate) fn canonical(host: &[u8]) -> Vec<u8> {
    let host = host.rsplit(|byte| *byte == b'@').next().unwrap_or(host);
    if let Some(bracketed) = host.strip_prefix(b"[") {
        let address = bracketed.split(|byte| *byte == b']').next().unwrap_or_default();
        if let Some(address) = str::from_utf8(address).ok().and_then(|text| text.parse().ok()) {
            let address: std::net::Ipv6Addr = address;
            return format!("[{address}]").into_bytes();
        }
    }
    let mut name = host.split(|byte| *byte == b':').next().unwrap_or(host);
    while let Some(shorter) = name.strip_suffix(b".") {
        name = shorter;
    }
    name.to_ascii_lowercase()
}
