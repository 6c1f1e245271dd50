//! The name of whoever a counter belongs to, like `user:alice|route:POST /orders`.
//!
//! It is a stored format, being part of every Redis key. Parts are joined by `|`. A value is
//! printable ASCII with anything else percent-encoded, or `#` and a hash where it is long or secret.

use std::fmt::Display;
use std::net::IpAddr;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sha2::{Digest, Sha256};

use super::address_text::AddressText;
use super::spellings::{fold_field, fold_header, fold_id};
use crate::identity::{IdentifiedCaller, host};
use crate::policy::{KeyPart, OnMissing, Prefixes, Rule};

const MAX_VALUE: usize = 128;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'|').add(b'#').add(b',');

/// Most subjects are short enough to need no allocation: `user:` and a UUID is.
#[derive(Clone)]
pub(crate) enum Subject {
    Short { len: u8, bytes: [u8; 46] },
    Long(Vec<u8>),
}

impl Subject {
    #[inline]
    pub(super) const fn new() -> Self {
        Self::Short { len: 0, bytes: [0; _] }
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Short { len, bytes } => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        // Only text is ever pushed.
        str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    /// How a user, client or organisation is spelled as a subject, or as a part of one.
    pub(crate) fn of_part(part: &KeyPart, name: &str) -> String {
        let mut subject = Self::new();
        subject.push_part(part, name.as_bytes(), &IdentifiedCaller::default());
        subject.as_str().to_owned()
    }

    /// Whether the rule's key, or one part of it, can be spelled as `text` is.
    pub(crate) fn can_be_of(rule: &Rule, text: &str) -> bool {
        match Vec::from_iter(text.split('|'))[..] {
            [only] => rule.key.iter().any(|part| comes_to(only, part, rule)),
            ref parts => {
                parts.len() == rule.key.len()
                    && parts.iter().zip(&rule.key).all(|(text, part)| comes_to(text, part, rule))
            }
        }
    }

    /// A value with the escapes that it has in a subject, however long it is.
    pub(crate) fn escaped(value: &str) -> impl Display {
        percent_encode(value.as_bytes(), ESCAPED)
    }

    /// `None` if the key lacked a part.
    pub(crate) fn name(&self) -> Option<&str> {
        Some(self.as_str()).filter(|name| !name.is_empty())
    }

    #[inline]
    pub(super) fn push(&mut self, more: &str) {
        self.push_bytes(more.as_bytes());
    }

    #[inline]
    fn push_bytes(&mut self, more: &[u8]) {
        if let Self::Short { len, bytes } = self
            && let Some(room) = bytes.get_mut(usize::from(*len)..usize::from(*len) + more.len())
        {
            room.copy_from_slice(more);
            *len += more.len() as u8;
        } else {
            self.push_long(more);
        }
    }

    fn push_long(&mut self, more: &[u8]) {
        match self {
            Self::Short { .. } => *self = Self::Long([self.as_bytes(), more].concat()),
            Self::Long(bytes) => bytes.extend_from_slice(more),
        }
    }

    #[inline]
    pub(super) fn push_address(&mut self, address: Option<IpAddr>, prefixes: Prefixes) {
        self.push("ip:");
        match address {
            Some(address) => self.push_bytes(AddressText::new(address, prefixes).as_bytes()),
            None => self.push("unknown"),
        }
    }

    /// Adds a part with its value. The caller is the first party of a pair.
    ///
    /// This is where a value that is a secret is hashed, and one with several spellings folded.
    pub(super) fn push_part(&mut self, part: &KeyPart, value: &[u8], caller: &IdentifiedCaller) {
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
            KeyPart::Header(name) => self.push_hash(&fold_header(name, value)),
            KeyPart::Query(_) | KeyPart::Cookie(_) => self.push_hash(&fold_id(value)),
            KeyPart::Body(_) => self.push_hash(&fold_field(value)),
            KeyPart::Host => self.push_value(&host::canonical(value)),
            KeyPart::Param(_) => self.push_value(&fold_id(value)),
            KeyPart::Pair(_) => {
                // The other party is a user of the caller's own issuer.
                let (user, issuer) = (caller.user().unwrap_or_default(), caller.issuer_prefix());
                let (issuer, user) =
                    user.strip_prefix(issuer).map_or(("", user), |it| (issuer, it));
                let mut parties =
                    [user.as_bytes(), value].map(|it| [issuer.as_bytes(), &fold_id(it)].concat());
                parties.sort();
                self.push_value(&parties[0]);
                self.push(",");
                self.push_value(&parties[1]);
            }
            // Listed, so that a new part does not compile until it is known to be no secret.
            KeyPart::Actor
            | KeyPart::User
            | KeyPart::Client
            | KeyPart::Org
            | KeyPart::Ip
            | KeyPart::Global
            | KeyPart::Route
            | KeyPart::Claim(_)
            | KeyPart::Custom(_) => self.push_value(value),
        }
    }

    fn push_value(&mut self, value: &[u8]) {
        if value.len() > MAX_VALUE {
            return self.push_hash(value);
        }
        // Most values need no escape, and this check takes many bytes at a time.
        let is_plain = |byte: &u8| matches!(byte, b'-'..=b'z');
        if value.iter().fold(true, |all, byte| all & is_plain(byte)) {
            return self.push_bytes(value);
        }
        percent_encode(value, ESCAPED).for_each(|piece| self.push(piece));
    }

    fn push_hash(&mut self, value: &[u8]) {
        let (digest, mut text) = (Sha256::digest(value), [b'#'; 33]);
        for (digits, byte) in text[1..].chunks_exact_mut(2).zip(digest) {
            digits.copy_from_slice(&[byte >> 4, byte & 15].map(super::address_text::hex_digit));
        }
        self.push_bytes(&text);
    }
}

/// Whether this part of the rule's key can be spelled as `text` is.
fn comes_to(text: &str, part: &KeyPart, rule: &Rule) -> bool {
    match (text.split_once(':'), part) {
        (_, KeyPart::Global) => text == "global",
        (None | Some((_, "")), _) => false,
        (Some(("user" | "client" | "ip", _)), KeyPart::Actor) => true,
        (Some(("ip", _)), _) if rule.on_missing == OnMissing::Ip => true,
        (Some((kind, _)), _) => kind == part.kind(),
    }
}
