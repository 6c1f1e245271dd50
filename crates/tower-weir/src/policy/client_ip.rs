//! Settings for finding the client address.

use std::net::IpAddr;

use http::HeaderName;
use ipnet::{IpNet, Ipv4Net};

use super::error::FirstProblem;

/// Which header names the client, and which peers may say so.
///
/// By default `X-Forwarded-For` is read when the peer is a loopback, private or link-local address,
/// and its rightmost entry is the client. Where there is no usable entry, the client is the peer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct ClientIp {
    pub(crate) header: AddressHeader,
    pub(crate) trust: Trust,
    pub(crate) hops: Option<usize>,
    pub(crate) prefixes: Prefixes,
    pub(super) problem: FirstProblem,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum AddressHeader {
    XForwardedFor,
    Forwarded,
    OneValue(HeaderName),
}

impl AddressHeader {
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::XForwardedFor => "x-forwarded-for",
            Self::Forwarded => "forwarded",
            Self::OneValue(name) => name.as_str(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    Private,
    Any,
    None,
    Listed(Vec<IpNet>),
}

impl Trust {
    #[inline]
    pub(crate) fn lists(&self, address: IpAddr) -> bool {
        matches!(self, Self::Listed(list) if list.iter().any(|net| net.contains(&address.to_canonical())))
    }
}

/// How many leading bits of an address make one subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Prefixes {
    pub(crate) v4: u8,
    pub(crate) v6: u8,
}

impl Default for ClientIp {
    fn default() -> Self {
        Self {
            header: AddressHeader::XForwardedFor,
            trust: Trust::Private,
            hops: None,
            prefixes: Prefixes { v4: 32, v6: 56 },
            problem: FirstProblem::default(),
        }
    }
}

impl ClientIp {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// `x-forwarded-for`, `forwarded`, or a header with one address such as `cf-connecting-ip`.
    pub fn header(mut self, name: &str) -> Self {
        if let Some(name) = self.problem.note("header", header_name(name)) {
            self.header = match name.as_str() {
                "x-forwarded-for" => AddressHeader::XForwardedFor,
                "forwarded" => AddressHeader::Forwarded,
                _ => AddressHeader::OneValue(name),
            };
        }
        self
    }

    /// Adds an address or network to the only peers whose header is read. The client is then the
    /// rightmost entry that is not one of them.
    pub fn trusted_proxy(mut self, address: &str) -> Self {
        let network = self.problem.note("trusted_proxies", proxy_network(address));
        match &mut self.trust {
            Trust::Listed(networks) => networks.extend(network),
            trust => *trust = Trust::Listed(network.into_iter().collect()),
        }
        self
    }

    /// Reads the header from every peer. Safe only if nothing but your proxy can reach the app.
    pub fn trust_any_proxy(self) -> Self {
        Self { trust: Trust::Any, ..self }
    }

    /// Never reads a header: the client is the peer.
    pub fn trust_no_proxy(self) -> Self {
        Self { trust: Trust::None, ..self }
    }

    /// Takes the entry at this position from the right, where 1 is the last.
    pub fn hops(self, hops: usize) -> Self {
        Self { hops: Some(hops), ..self }
    }

    /// The bits of an IPv4 address that make one subject; 32 unless set.
    pub fn ipv4_prefix(mut self, bits: u8) -> Self {
        self.prefixes.v4 = bits;
        self
    }

    /// The bits of an IPv6 address that make one subject; 56, a usual home's share, unless set.
    pub fn ipv6_prefix(mut self, bits: u8) -> Self {
        self.prefixes.v6 = bits;
        self
    }

    /// Whether this entry of the header is one more proxy, with the client further left.
    #[inline]
    pub(crate) fn passes_over(&self, entry: IpAddr) -> bool {
        self.hops.is_none()
            && self.trust.lists(entry)
            && !matches!(self.header, AddressHeader::OneValue(_))
    }
}

pub(super) fn header_name(name: &str) -> Result<HeaderName, String> {
    name.trim()
        .parse()
        .map_err(|_| format!("{name:?} is not a header name; write one like `x-api-key`"))
}

pub(crate) fn network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let network: IpNet = network.map_err(|_| {
        format!("{text:?} is not an address or network; write one like `10.0.0.0/8`")
    })?;
    // Addresses are compared in their IPv4 form, so a mapped network has to be in it too.
    let mapped = match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
        (IpAddr::V4(address), Some(bits)) => Ipv4Net::new(address, bits).ok(),
        _ => None,
    };
    Ok(mapped.map_or(network, IpNet::V4).trunc())
}

fn proxy_network(text: &str) -> Result<IpNet, String> {
    match network(text)? {
        network if network.prefix_len() == 0 => Err(format!(
            "{network} would take every client for a proxy; write `trusted_proxies: any`"
        )),
        network => Ok(network),
    }
}
