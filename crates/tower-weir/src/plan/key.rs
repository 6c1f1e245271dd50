//! From a rule's key to the subject of one attempt.

use super::{CompiledRule, KeyType, Subject, Treatment};
use crate::identity::{KeyPartReader, NotLookedUp, PartValue};
use crate::policy::{KeyPart, OnMissing, OnStoreError};

/// What came of reading a key.
pub(super) struct KeyReading {
    pub(super) key_type: KeyType,
    /// What the key calls for. A bypass, an unlimited tier or a failed lookup can overrule it.
    pub(super) treatment: Treatment,
    /// Whether a failed lookup may not overrule it: the request gave a part several values, and
    /// counting it locally or letting it by would reward that.
    pub(super) is_firm: bool,
}

/// Writes the subject into `subject`, which is empty, and leaves it so if the key lacks a part.
#[inline]
pub(super) fn read(
    rule: &CompiledRule,
    reader: &KeyPartReader<'_>,
    subject: &mut Subject,
) -> KeyReading {
    let (attempt, caller, key) = (reader.attempt, reader.caller, &rule.written.key);
    let (mut key_type, mut treatment) = (KeyType::Declared, Treatment::Count);
    if let Some(given) = attempt.subject {
        subject.push(given);
        return KeyReading { key_type, treatment, is_firm: false };
    }
    if caller.not_looked_up == Some(NotLookedUp::SeveralValues) && rule.needs_identity {
        let position = key.iter().position(KeyPart::is_identity).unwrap_or(0);
        let treatment = Treatment::Missing(position as u8);
        return KeyReading { key_type, treatment, is_firm: attempt.head.is_some() };
    }

    // A request with no peer still has an address of a kind: all such share one.
    let has_address = caller.ip.is_some() || attempt.head.is_some();
    for (position, declared) in key.iter().enumerate() {
        if position > 0 {
            subject.push("|");
        }
        let (part, type_of_part) = match declared {
            KeyPart::Actor if caller.user().is_some() => (&KeyPart::User, KeyType::Declared),
            KeyPart::Actor if caller.client().is_some() => (&KeyPart::Client, KeyType::Client),
            KeyPart::Actor => (&KeyPart::Ip, KeyType::Address),
            part => (part, KeyType::Declared),
        };
        key_type = key_type.max(type_of_part);
        let value = match part {
            KeyPart::Ip if has_address => {
                subject.push_address(caller.ip, rule.prefixes);
                continue;
            }
            KeyPart::Pair(_) if caller.user().is_none() => PartValue::Absent,
            part => reader.value(part),
        };
        let (treatment, is_firm) = match value {
            PartValue::One(value) => {
                subject.push_part(part, &value, caller);
                continue;
            }
            // A handler will use one of the values, so the request is not let by.
            PartValue::Disputed => {
                (Treatment::Missing(position as u8), on_missing(rule, reader) == OnMissing::Ip)
            }
            PartValue::Absent => match on_missing(rule, reader) {
                OnMissing::Ip if has_address => {
                    subject.push_address(caller.ip, rule.prefixes);
                    key_type = KeyType::Address;
                    let would_skip = rule.written.on_missing == OnMissing::Skip;
                    if would_skip && caller.not_looked_up.is_some() {
                        treatment = Treatment::CountUntilKnown;
                    }
                    continue;
                }
                OnMissing::Skip => (Treatment::Skipped(position as u8), false),
                _ => (Treatment::Missing(position as u8), false),
            },
        };
        *subject = Subject::new();
        return KeyReading { key_type, treatment, is_firm };
    }
    KeyReading { key_type, treatment, is_firm: false }
}

/// The rule's `on_missing`, unless the part may be absent only because a lookup was not made.
fn on_missing(rule: &CompiledRule, reader: &KeyPartReader<'_>) -> OnMissing {
    match rule.written.on_missing {
        on_missing if !rule.needs_identity => on_missing,
        // Local counting goes on with what is known, and at worst that is the address.
        _ if reader.caller.lookup_failed && rule.on_store_error == OnStoreError::Local => {
            OnMissing::Ip
        }
        OnMissing::Skip if reader.caller.not_looked_up.is_some() => OnMissing::Ip,
        on_missing => on_missing,
    }
}
