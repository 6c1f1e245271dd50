//! Blocked networks, laid out so that an address outside them all takes a few probes at most.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use crate::control::Control;

#[derive(Default)]
pub(super) struct Networks {
    v4: Family,
    v6: Family,
}

#[derive(Default)]
struct Family {
    /// A bit for each value of an address's first two bytes, set if a network has such addresses.
    /// It is small enough to stay in the cache, which the levels are not.
    starts: Vec<u64>,
    levels: Vec<Level>,
}

/// The networks whose prefixes have the same number of whole bytes, filed under those bytes.
struct Level {
    mask: u128,
    filed: HashMap<u128, SmallVec<[Arc<BlockedNetwork>; 1]>>,
}

pub(super) struct BlockedNetwork {
    pub(super) network: IpNet,
    pub(super) control: Arc<Control>,
}

impl Networks {
    pub(super) fn insert(&mut self, blocked: &Arc<BlockedNetwork>) {
        let address = blocked.network.addr();
        let Family { starts, levels } = if address.is_ipv4() { &mut self.v4 } else { &mut self.v6 };
        starts.resize((1 << 16) / 64, 0);
        for start in start_of(blocked.network.network())..=start_of(blocked.network.broadcast()) {
            starts[start / 64] |= 1 << (start % 64);
        }
        let mask = !u128::MAX.unbounded_shr((blocked.network.prefix_len() / 8 * 8).into());
        let position = levels.iter().position(|level| level.mask == mask).unwrap_or_else(|| {
            levels.push(Level { mask, filed: HashMap::default() });
            levels.len() - 1
        });
        levels[position].filed.entry(bits(address) & mask).or_default().push(blocked.clone());
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.v4.levels.is_empty() && self.v6.levels.is_empty()
    }

    /// Visits the block of each network that holds the address.
    #[inline]
    pub(super) fn around<'a>(&'a self, address: IpAddr, mut visit: impl FnMut(&'a Arc<Control>)) {
        let address = address.to_canonical();
        let Family { starts, levels } = if address.is_ipv4() { &self.v4 } else { &self.v6 };
        let start = start_of(address);
        if starts.get(start / 64).is_none_or(|word| word & 1 << (start % 64) == 0) {
            return;
        }
        for level in levels {
            if let Some(near) = level.filed.get(&(bits(address) & level.mask)) {
                let holding = near.iter().filter(|blocked| blocked.network.contains(&address));
                holding.for_each(|blocked| visit(&blocked.control));
            }
        }
    }
}

#[inline]
fn start_of(address: IpAddr) -> usize {
    (bits(address) >> 112) as usize
}

/// With the address's first bit at the top.
#[inline]
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}
