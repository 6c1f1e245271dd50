//! The name of whoever a counter belongs to, like `user:alice|route:POST /orders`.
//!
//! It is a stored format, being part of every Redis key. Parts are joined by `|`. A value is
//! printable ASCII with anything else percent-encoded, or `#` and a hash where it is long or secret.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sha2::{Digest, Sha256};

use crate::identity::Dotted;
use crate::policy::{KeyPart, Prefixes};

const MAX_VALUE: usize = 128;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'|').add(b'#').add(b',');

/// Most subjects are short enough to need no allocation.
#[derive(Clone)]
pub(crate) enum Subject {
    Short { len: u8, bytes: [u8; 46] },
    Long(Vec<u8>),
}

/// What a key came down to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum KeyType {
    /// Its parts, with `actor` being a user.
    Declared,
    /// Its parts, with `actor` being a client.
    Client,
    /// The address stood in for a part.
    Address,
}

impl KeyType {
    /// The `key_type` of each, in order.
    pub(super) fn labels(key: &[KeyPart]) -> [String; 3] {
        let with_actor = |actor| {
            key.iter()
                .map(|part| if *part == KeyPart::Actor { actor } else { part.kind() })
                .collect::<Vec<_>>()
                .join("+")
        };
        [with_actor("user"), with_actor("client"), "ip".to_owned()]
    }
}

impl Subject {
    #[inline]
    pub(super) const fn new() -> Self {
        Self::Short { len: 0, bytes: [0; _] }
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Short { len, bytes } => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        // Only text is ever pushed.
        std::str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    #[inline]
    pub(super) fn push(&mut self, more: &str) {
        match self {
            Self::Short { len, bytes } => {
                match bytes.get_mut(usize::from(*len)..usize::from(*len) + more.len()) {
                    Some(room) => {
                        room.copy_from_slice(more.as_bytes());
                        *len += more.len() as u8;
                    }
                    None => *self = Self::Long([self.as_bytes(), more.as_bytes()].concat()),
                }
            }
            Self::Long(bytes) => bytes.extend_from_slice(more.as_bytes()),
        }
    }

    /// Adds a part with its value. `user` is the first party of a pair.
    pub(super) fn push_part(&mut self, part: &KeyPart, value: &[u8], user: &str) {
        self.push(part.kind());
        match (part, part.name()) {
            (KeyPart::Global, _) => return,
            (KeyPart::Pair(_), _) | (_, None) => self.push(":"),
            (_, Some(name)) => {
                self.push(":");
                self.push_value(name.as_bytes());
                self.push("=");
            }
        }
        match part {
            KeyPart::Header(_) | KeyPart::Query(_) => self.push_hash(&fold_id(value)),
            KeyPart::Param(_) => self.push_value(&fold_id(value)),
            KeyPart::Pair(_) => {
                let mut parties = [fold_id(user.as_bytes()), fold_id(value)];
                parties.sort();
                self.push_value(&parties[0]);
                self.push(",");
                self.push_value(&parties[1]);
            }
            _ => self.push_value(value),
        }
    }

    fn push_value(&mut self, value: &[u8]) {
        if value.len() > MAX_VALUE {
            return self.push_hash(value);
        }
        percent_encode(value, ESCAPED).for_each(|piece| self.push(piece));
    }

    fn push_hash(&mut self, value: &[u8]) {
        let half = Sha256::digest(value).first_chunk().map_or(0, |half| u128::from_be_bytes(*half));
        let _ = write!(self, "#{half:032x}");
    }

    /// The usual subject. It is put together in registers.
    #[inline(always)]
    pub(crate) fn of_dotted(address: Dotted) -> Self {
        let (digits, mut bytes) = (u128::from_le_bytes(address.bytes), [0; _]);
        bytes[..16].copy_from_slice(
            &(digits << 24 | u128::from(u32::from_le_bytes(*b"ip:\0"))).to_le_bytes(),
        );
        bytes[16..24].copy_from_slice(&((digits >> 104) as u64).to_le_bytes());
        Self::Short { len: address.len + 3, bytes }
    }

    #[inline(always)]
    pub(super) fn push_address(&mut self, address: Option<IpAddr>, prefixes: Prefixes) {
        match (&*self, address, prefixes.v4) {
            (Self::Short { len: 0, .. }, Some(IpAddr::V4(address)), 32) => {
                *self = Self::of_dotted(address.into())
            }
            _ => self.push_network(address, prefixes),
        }
    }

    fn push_network(&mut self, address: Option<IpAddr>, Prefixes { v4, v6 }: Prefixes) {
        let _ = match address {
            None => write!(self, "ip:unknown"),
            Some(IpAddr::V4(address)) if v4 < 32 => {
                write!(
                    self,
                    "ip:{}/{v4}",
                    Ipv4Addr::from_bits(address.to_bits() & u32::MAX << (32 - v4))
                )
            }
            Some(IpAddr::V6(address)) if v6 < 128 => {
                write!(
                    self,
                    "ip:{}/{v6}",
                    Ipv6Addr::from_bits(address.to_bits() & u128::MAX << (128 - v6))
                )
            }
            Some(address) => write!(self, "ip:{address}"),
        };
    }
}

impl Write for Subject {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        self.push(text);
        Ok(())
    }
}

/// A handler that parses its parameter takes `007` and `+7` for 7, and a UUID in any of its
/// forms for one. Each spelling must not be a counter of its own.
fn fold_id(value: &[u8]) -> Cow<'_, [u8]> {
    let is_number = || std::str::from_utf8(value).ok()?.parse::<i128>().ok();
    match (uuid::Uuid::try_parse_ascii(value).ok(), is_number()) {
        // Thirty-two digits can be either. Padding a small number that far is the likelier trick.
        (_, Some(number)) if number.unsigned_abs() <= u64::MAX.into() => {
            number.to_string().into_bytes().into()
        }
        (Some(uuid), _) => uuid.to_string().into_bytes().into(),
        (None, Some(number)) => number.to_string().into_bytes().into(),
        (None, None) => value.into(),
    }
}
