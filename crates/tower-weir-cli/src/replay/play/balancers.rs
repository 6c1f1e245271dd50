//! Notices when the address that requests are counted under is a balancer's and not a caller's.

use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;
use tower_weir::Decision;

use super::request;
use crate::replay::log::{self, Entry, Writer};

/// So many requests are all looked at, and then one in `STRIDE`: a prime, to fall in with no rhythm.
const FIRST: u64 = 2048;
const STRIDE: u64 = 251;
const MAX_LISTED: usize = 24;

/// Where proxies are and callers seldom: private and shared space, Google's front ends, Cloudflare.
static PROXY_NETWORKS: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 127.0.0.0/8 169.254.0.0/16 100.64.0.0/10 \
     ::1/128 fc00::/7 fe80::/10 \
     35.191.0.0/16 130.211.0.0/22 \
     103.21.244.0/22 103.22.200.0/22 103.31.4.0/22 104.16.0.0/13 104.24.0.0/14 108.162.192.0/18 \
     131.0.72.0/22 141.101.64.0/18 162.158.0.0/15 172.64.0.0/13 173.245.48.0/20 188.114.96.0/20 \
     190.93.240.0/20 197.234.240.0/22 198.41.128.0/17 2400:cb00::/32 2405:8100::/32 \
     2405:b500::/32 2606:4700::/32 2803:f800::/32 2a06:98c0::/29 2c0f:f248::/32"
        .split(' ')
        .filter_map(|network| network.parse().ok())
        .collect()
});

pub(in crate::replay) enum Suspicion {
    /// The log has only addresses at which proxies usually are.
    NothingForwarded {
        address: IpAddr,
    },
    GoogleItself,
    /// The log names a caller to the left of the address that the policy picked.
    CallerBehind {
        address: IpAddr,
        caller: IpAddr,
        proxies: Vec<IpNet>,
        are_all_listed: bool,
        has_proxy_option: bool,
    },
}

#[derive(Default)]
pub(in crate::replay) struct Balancers {
    proxy: Option<IpAddr>,
    seen: u64,
    /// Those looked at that were counted by address.
    sampled: u64,
    has_forwarded_for: bool,
    has_google_itself: bool,
    /// How many came from a network of proxies with no caller named, and the first such address.
    unforwarded: Option<(u64, IpAddr)>,
    /// Forwarded by an address that is known for a proxy's, and by any other.
    by_known: Forwarded,
    by_other: Forwarded,
}

#[derive(Default)]
struct Forwarded {
    requests: u64,
    /// The first address that was counted, and the caller behind it.
    example: Option<(IpAddr, IpAddr)>,
    has_several_callers: bool,
    proxies: Vec<IpNet>,
}

impl Balancers {
    pub(super) fn new(proxy: Option<IpAddr>) -> Self {
        Self { proxy, ..Self::default() }
    }

    pub(super) fn watch(&mut self, entry: &Entry, decision: &Decision) {
        self.seen += 1;
        if (self.seen <= FIRST || self.seen.is_multiple_of(STRIDE))
            && let Some(counted) = counted_network(decision)
        {
            self.look_at(entry, counted);
        }
    }

    fn look_at(&mut self, entry: &Entry, counted: IpNet) {
        self.sampled += 1;
        self.has_forwarded_for |= entry.forwarded_for.is_some();
        let hops = self.hops(entry);
        let Some(last) = hops.iter().rposition(|hop| counted.contains(hop)) else { return };
        let before = hops[..last].iter().rposition(|hop| !counted.contains(hop));
        let address = hops[last];
        let Some(mut caller) = before else {
            if proxy_network(address).is_some() {
                self.unforwarded.get_or_insert((0, address)).0 += 1;
            }
            return;
        };
        let is_option = self.proxy.is_some_and(|proxy| proxy.to_canonical() == address);
        self.has_google_itself |= is_option && entry.writer == Writer::Google;
        while caller > 0 && proxy_network(hops[caller]).is_some() {
            caller -= 1;
        }
        let is_known = is_option || proxy_network(address).is_some();
        let group = if is_known { &mut self.by_known } else { &mut self.by_other };
        group.add(address, hops[caller], &hops[caller + 1..]);
    }

    /// The addresses that the request passed, from the caller's end to the app's peer.
    fn hops(&self, entry: &Entry) -> Vec<IpAddr> {
        let list =
            request::forwarded_for(entry, self.proxy).map_or(&[][..], |list| list.as_bytes());
        let entries = list.split(|byte| *byte == b',');
        let mut hops: Vec<_> =
            entries.filter_map(|hop| log::peer(hop.trim_ascii()).ok()?).collect();
        match self.proxy {
            Some(proxy) => hops.extend(request::appended(entry, proxy).chain([proxy])),
            // Envoy gives an entry of the list as the peer, when it is told how many to skip.
            None => hops.extend(entry.peer.filter(|peer| !hops.contains(peer))),
        }
        hops.iter().map(IpAddr::to_canonical).collect()
    }

    /// Any caller can send a forwarding header, so an unknown address is suspect only if most
    /// requests are like that.
    pub(in crate::replay) fn suspicion(&self) -> Option<Suspicion> {
        let is_most = |requests| requests > 1 && requests * 2 > self.sampled;
        let other = Some(&self.by_other)
            .filter(|other| other.has_several_callers && is_most(other.requests));
        let forwarded = Some(&self.by_known).filter(|known| known.requests > 0).or(other);
        if self.has_google_itself {
            return Some(Suspicion::GoogleItself);
        }
        if let Some(Forwarded { example: Some((address, caller)), proxies, .. }) = forwarded {
            return Some(Suspicion::CallerBehind {
                address: *address,
                caller: *caller,
                proxies: proxies.clone(),
                are_all_listed: proxies.len() < MAX_LISTED,
                has_proxy_option: self.proxy.is_some(),
            });
        }
        let (requests, address) = self.unforwarded?;
        (is_most(requests) && !self.has_forwarded_for)
            .then_some(Suspicion::NothingForwarded { address })
    }
}

impl Forwarded {
    fn add(&mut self, address: IpAddr, caller: IpAddr, proxies: &[IpAddr]) {
        self.requests += 1;
        self.has_several_callers |= self.example.get_or_insert((address, caller)).1 != caller;
        for network in proxies.iter().map(|&proxy| proxy_network(proxy).unwrap_or(proxy.into())) {
            if self.proxies.len() < MAX_LISTED && !self.proxies.contains(&network) {
                self.proxies.push(network);
            }
        }
    }
}

fn proxy_network(address: IpAddr) -> Option<IpNet> {
    PROXY_NETWORKS.iter().find(|network| network.contains(&address)).copied()
}

/// The address or prefix in the first subject that has one, like `ip:2001:db8::/56|route:…`.
fn counted_network(decision: &Decision) -> Option<IpNet> {
    let limits = decision.limits().chain(decision.shadow_limits());
    let mut parts = limits.flat_map(|limit| limit.subject().split('|'));
    let text = parts.find_map(|part| part.strip_prefix("ip:"))?;
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}
