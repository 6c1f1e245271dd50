//! An address or network as `Display` writes it. That takes several times as long, and nearly
//! every policy has a rule that counts by address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::policy::Prefixes;

/// Each octet's digits, and how many they are.
static OCTETS: [([u8; 3], u8); 256] = {
    let (mut octets, mut octet) = ([([0; 3], 0); 256], 0);
    while octet < 256 {
        let [hundreds, tens, ones] =
            [b'0' + (octet / 100) as u8, b'0' + (octet / 10 % 10) as u8, b'0' + (octet % 10) as u8];
        octets[octet] = match octet {
            0..10 => ([ones, 0, 0], 1),
            10..100 => ([tens, ones, 0], 2),
            _ => ([hundreds, tens, ones], 3),
        };
        octet += 1;
    }
    octets
};

pub(super) struct AddressText {
    bytes: [u8; 48],
    len: usize,
}

impl AddressText {
    /// The address cut to its prefix, followed by `/` and the prefix if that is not all of it.
    #[inline]
    pub(super) fn new(address: IpAddr, Prefixes { v4, v6 }: Prefixes) -> Self {
        let mut text = Self { bytes: [0; _], len: 0 };
        let prefix = match address {
            IpAddr::V4(address) => {
                text.push_v4(Ipv4Addr::from_bits(address.to_bits() & u32::MAX << (32 - v4)));
                (v4 < 32).then_some(v4)
            }
            IpAddr::V6(address) => {
                text.push_v6(Ipv6Addr::from_bits(address.to_bits() & u128::MAX << (128 - v6)));
                (v6 < 128).then_some(v6)
            }
        };
        if let Some(bits) = prefix {
            text.push(b'/');
            text.push_decimal(bits);
        }
        text
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    #[inline]
    fn push(&mut self, byte: u8) {
        self.bytes[self.len] = byte;
        self.len += 1;
    }

    #[inline]
    fn push_decimal(&mut self, number: u8) {
        let (digits, count) = OCTETS[usize::from(number)];
        self.bytes[self.len..][..3].copy_from_slice(&digits);
        self.len += usize::from(count);
    }

    #[inline]
    fn push_v4(&mut self, address: Ipv4Addr) {
        for octet in address.octets() {
            self.push_decimal(octet);
            self.push(b'.');
        }
        self.len -= 1;
    }

    /// As RFC 5952 has it: the first of the longest runs of zero groups, if over one, is `::`.
    fn push_v6(&mut self, address: Ipv6Addr) {
        let groups = address.segments();
        let (mut gap, mut run) = (0..0, 0..0);
        for (position, group) in groups.iter().enumerate() {
            run = if *group == 0 { run.start } else { position + 1 }..position + 1;
            if run.len() > gap.len().max(1) {
                gap = run.clone();
            }
        }
        self.push_groups(&groups[..gap.start]);
        if !gap.is_empty() {
            self.push(b':');
            self.push(b':');
        }
        self.push_groups(&groups[gap.end..]);
    }

    fn push_groups(&mut self, groups: &[u16]) {
        for group in groups {
            let zeros = (group | 1).leading_zeros() / 4;
            let digits =
                [12, 8, 4, 0].map(|shift| hex_digit((group << (4 * zeros) >> shift) as u8));
            self.bytes[self.len..][..4].copy_from_slice(&digits);
            self.len += 4 - zeros as usize;
            self.push(b':');
        }
        self.len -= usize::from(!groups.is_empty());
    }
}

/// Of the low four bits.
pub(super) fn hex_digit(value: u8) -> u8 {
    b"0123456789abcdef"[usize::from(value & 15)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(address: impl Into<IpAddr>, v4: u8, v6: u8) -> String {
        String::from_utf8(AddressText::new(address.into(), Prefixes { v4, v6 }).as_bytes().into())
            .unwrap()
    }

    #[test]
    fn an_ipv4_address_is_written_as_display_writes_it() {
        for (octet, turns) in (0..=255).flat_map(|octet| (0..4).map(move |turns| (octet, turns))) {
            let mut octets = [octet, octet, octet / 3, 255 - octet];
            octets.rotate_left(turns);
            assert_eq!(text(octets, 32, 1), Ipv4Addr::from(octets).to_string());
        }
        assert_eq!(text([203, 0, 113, 255], 25, 1), "203.0.113.128/25");
    }

    #[test]
    fn an_ipv6_address_is_written_as_display_writes_it_wherever_its_zeros_are() {
        for (zeros, value) in (0..256).flat_map(|z| [1, 0xa0, 0xb0c, 0xfffe].map(|v| (z, v))) {
            let groups: [u16; 8] = std::array::from_fn(|at| value * (zeros >> at & 1));
            assert_eq!(text(groups, 1, 128), Ipv6Addr::from(groups).to_string());
        }
        assert_eq!(text([0xffff; 8], 1, 127), "ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe/127");
        assert_eq!(text([0x2001, 0xdb8, 1, 0x1ff, 1, 2, 3, 4], 1, 56), "2001:db8:1:100::/56");
    }
}
