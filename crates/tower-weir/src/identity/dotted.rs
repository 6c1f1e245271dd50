//! An IPv4 address as text that fits in registers.

use std::net::Ipv4Addr;

/// Each octet's digits and a dot, and how many bytes that is.
static OCTETS: [([u8; 4], u8); 256] = {
    let (mut octets, mut octet) = ([([0; 4], 0); 256], 0);
    while octet < 256 {
        let [hundreds, tens, ones] =
            [b'0' + (octet / 100) as u8, b'0' + (octet / 10 % 10) as u8, b'0' + (octet % 10) as u8];
        octets[octet] = match octet {
            0..10 => ([ones, b'.', 0, 0], 2),
            10..100 => ([tens, ones, b'.', 0], 3),
            _ => ([hundreds, tens, ones, b'.'], 4),
        };
        octet += 1;
    }
    octets
};

/// Up to sixteen digits and dots.
#[derive(Clone, Copy)]
pub(crate) struct Dotted {
    pub(crate) bytes: [u8; 16],
    pub(crate) len: u8,
}

impl Dotted {
    /// The last entry of a header line, if it has only digits and dots. It may still be no address.
    #[inline(always)]
    pub(super) fn last_of(line: &[u8]) -> Option<Self> {
        let tail = &line[line.len().saturating_sub(16)..];
        let [first, last] = [tail.first_chunk()?, tail.last_chunk()?]
            .map(|half| u128::from(u64::from_le_bytes(*half)));
        let text = first | last << (8 * (tail.len() - 8));

        let others = at_least(text ^ each(b'0'), 10) & at_least(text ^ each(b'.'), 1);
        let others = others << (8 * (16 - tail.len()));
        let len = tail.len().min(others.leading_zeros() as usize / 8);
        let bytes = text.checked_shr(8 * (tail.len() - len) as u32)?.to_le_bytes();
        (len > 0 && is_start_of_entry(&line[..line.len() - len]))
            .then_some(Self { bytes, len: len as u8 })
    }
}

const fn each(byte: u8) -> u128 {
    u128::from_le_bytes([byte; 16])
}

/// The top bit of each byte that is at least `least`, with no branch to mispredict.
const fn at_least(bytes: u128, least: u8) -> u128 {
    (((bytes & each(0x7f)) + each(0x80 - least)) | bytes) & each(0x80)
}

/// Whether what follows `before` in a header line starts an entry.
#[inline(always)]
pub(super) fn is_start_of_entry(before: &[u8]) -> bool {
    matches!(before, [] | [.., b','] | [.., b',', b' '])
}

/// At a tenth of the cost of `Display`.
impl From<Ipv4Addr> for Dotted {
    #[inline(always)]
    fn from(address: Ipv4Addr) -> Self {
        let (mut digits, mut width) = (0_u128, 0);
        for (text, more) in address.octets().map(|octet| OCTETS[usize::from(octet)]) {
            digits |= u128::from(u32::from_le_bytes(text)) << (8 * width);
            width += more;
        }
        Self { bytes: digits.to_le_bytes(), len: width - 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(dotted: Dotted) -> Vec<u8> {
        dotted.bytes[..dotted.len.into()].to_vec()
    }

    #[test]
    fn an_address_is_written_as_display_writes_it() {
        for (octet, turns) in (0..=255).flat_map(|octet| (0..4).map(move |turns| (octet, turns))) {
            let mut octets = [octet, octet, octet / 3, 255 - octet];
            octets.rotate_left(turns);
            let address = Ipv4Addr::from(octets);
            assert_eq!(text(address.into()), address.to_string().as_bytes());
        }
    }

    #[test]
    fn only_a_whole_last_entry_of_digits_and_dots_is_taken() {
        for lead in ["", ",", "9.9.9.9,", "2001:db8::1, ", "198.51.100.200, 203.0.113.250, "] {
            for entry in ["10.0.0.1", "192.0.2.17", "203.100.113.255", "1.02.3.4444"] {
                let line = format!("{lead}{entry}").into_bytes();
                assert_eq!(Dotted::last_of(&line).map(text), Some(entry.into()));
                for (at, byte) in (0..line.len()).flat_map(|at| (0..=255).map(move |b| (at, b))) {
                    let mut line = line.clone();
                    line[at] = byte;
                    let last = line.rsplit(|byte| *byte == b',').next().unwrap();
                    let last = last.strip_prefix(b" ").filter(|_| last != line).unwrap_or(last);
                    let fits = last.len() <= 16 && last.iter().all(|b| b"0123456789.".contains(b));
                    let expected = (fits && !last.is_empty()).then(|| last.to_vec());
                    let found = Dotted::last_of(&line).map(text);
                    assert_eq!(found, expected, "{}", line.escape_ascii());
                }
            }
        }
    }
}
