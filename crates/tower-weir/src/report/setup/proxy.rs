//! Spots `client_ip` settings under which all callers share a proxy's counter.

use std::net::IpAddr;

use http::HeaderName;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use parking_lot::Mutex;
use tower_weir_core::Timestamp;

use super::evidence::{Pace, Witnesses};
use crate::RequestHead;
use crate::identity::address::{self, Source};
use crate::policy::{AddressHeader, ClientIp, Trust};

/// Where proxies commonly name the client, beside `x-forwarded-for` and `forwarded`.
const ONE_VALUE_HEADERS: [&str; 5] = [
    "x-real-ip",
    "cf-connecting-ip",
    "true-client-ip",
    "fly-client-ip",
    "cloudfront-viewer-address",
];

/// A body of up to this size is in the socket's buffer before the refusal is made.
const SMALL_BODY: u64 = 64 << 10;

#[derive(Default)]
pub(super) struct ProxyCheck {
    pub(super) pace: Pace,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// Clients that were read from the header.
    read: Witnesses,
    /// Whether any such client was the header's first entry, so that no proxy stands further out.
    has_read_first_entry: bool,
    /// Whether anyone has connected from the internet with no forwarding header.
    has_direct_caller: bool,
    /// Callers who were named in a header, and counted as the peer.
    taken_for_peer: Witnesses,
    /// Callers who were named further left than the entry that was read.
    further_out: Witnesses,
}

impl ProxyCheck {
    /// The warning, at the request that completes the evidence.
    #[cold]
    pub(super) fn look(
        &self,
        settings: &ClientIp,
        head: &RequestHead<'_>,
        now: Timestamp,
    ) -> Option<String> {
        self.pace.count_look(now);
        let mut seen = self.seen.lock();
        let finding = match address::find(settings, head.peer(), head.headers()) {
            (Some(client), Source::Header) => seen.read_client(settings, head, client, now),
            (Some(peer), source) => seen.took_peer(settings, head, peer, source, now),
            (None, _) => None,
        };
        let works = seen.has_read_first_entry && seen.read.are_enough();
        let is_over = works || finding.is_some() || settings.trust == Trust::None;
        (is_over && self.pace.close() && settings.trust != Trust::None).then_some(finding)?
    }
}

impl Seen {
    fn read_client(
        &mut self,
        settings: &ClientIp,
        head: &RequestHead<'_>,
        client: IpAddr,
        now: Timestamp,
    ) -> Option<String> {
        self.read.add(client, now);
        let entries = entries(&settings.header, head);
        let position = entries.iter().rposition(|entry| *entry == client)?;
        let Some(further_out) = entries.get(position + 1) else {
            self.has_read_first_entry = true;
            return None;
        };
        let callers = self.further_out.add(further_out, now);
        let is_proxy = !self.has_read_first_entry
            && callers.are_beyond_one_forger(now)
            && self.read.len() * 4 <= callers.len();
        is_proxy.then(|| {
            format!(
                "many callers share the counter of {client}, which looks like one more proxy; \
                 write `hops: {}` under `client_ip`, or list all your proxies in `trusted_proxies`",
                position + 2
            )
        })
    }

    fn took_peer(
        &mut self,
        settings: &ClientIp,
        head: &RequestHead<'_>,
        peer: IpAddr,
        source: Source,
        now: Timestamp,
    ) -> Option<String> {
        let Some((header, entries)) = forwarding_header(settings, head) else {
            self.has_direct_caller |= is_public(peer);
            return None;
        };
        let callers = self.taken_for_peer.add(&entries, now);
        let is_own_header = header == settings.header;
        let hops = settings.hops.filter(|hops| is_own_header && entries.len() < *hops);
        let is_certain = match (source, hops) {
            // With no proxy listed, the app may well face the internet, where anyone can send this.
            (Source::UntrustedPeer, _) if settings.trust == Trust::Private && is_public(peer) => {
                self.read.len() == 0
                    && !self.has_direct_caller
                    && callers.are_beyond_one_forger(now)
            }
            // A few callers bring an entry of their own, which makes up the number.
            (Source::Peer, Some(_)) => callers.are_enough() && self.read.len() * 5 < callers.len(),
            _ => callers.are_enough() && self.read.len() == 0,
        };
        let name = header.name();
        let cause_and_fix = match (source, hops) {
            _ if !is_certain => return None,
            (Source::UntrustedPeer, _) => format!(
                "it sends `{name}` but is not a trusted proxy; if it is yours, add it or its \
                 network to `client_ip.trusted_proxies`"
            ),
            (_, Some(hops)) => format!(
                "`client_ip.hops` is {hops} but `{name}` has fewer entries; write `hops: {}`",
                entries.len()
            ),
            _ if is_own_header => format!(
                "every entry of `{name}` is in `client_ip.trusted_proxies`; list only the proxies"
            ),
            _ => format!(
                "`{}` has no address but `{name}` has; write `header: {name}` under `client_ip`, \
                 or have the proxy send the other",
                settings.header.name()
            ),
        };
        Some(format!("all callers share the counter of the peer {peer}, since {cause_and_fix}"))
    }
}

/// Whether this request came through a proxy with a body that it may still be sending.
pub(super) fn is_forwarded_upload(settings: &ClientIp, head: &RequestHead<'_>) -> bool {
    let length = head.header(CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok());
    (length > Some(SMALL_BODY) || head.headers().contains_key(TRANSFER_ENCODING))
        && address::find(settings, head.peer(), head.headers()).1 == Source::Header
}

/// The first header that names an address, starting with the policy's.
fn forwarding_header(
    settings: &ClientIp,
    head: &RequestHead<'_>,
) -> Option<(AddressHeader, Vec<IpAddr>)> {
    let lists = [settings.header.clone(), AddressHeader::XForwardedFor, AddressHeader::Forwarded];
    let others =
        ONE_VALUE_HEADERS.map(|name| AddressHeader::OneValue(HeaderName::from_static(name)));
    lists.into_iter().chain(others).find_map(|header| {
        let entries = entries(&header, head);
        (!entries.is_empty()).then_some((header, entries))
    })
}

/// From the right, up to the first that is no address.
fn entries(header: &AddressHeader, head: &RequestHead<'_>) -> Vec<IpAddr> {
    let mut entries = Vec::new();
    address::search(header, head.headers(), 0, |entry| {
        entries.extend(entry.map(address::canonical));
        entry.is_none().then_some(())
    });
    entries
}

/// Whether it is an address of the internet. Platforms such as Railway connect from `100.64/10`.
fn is_public(address: IpAddr) -> bool {
    let is_shared = matches!(address, IpAddr::V4(v4) if v4.to_bits() >> 22 == 0x6440_0000 >> 22);
    !address::is_private(address) && !is_shared
}
