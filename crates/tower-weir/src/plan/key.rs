//! From a rule's key to the subject of one attempt.

use super::{CompiledRule, KeyType, Subject, Treatment};
use crate::identity::{KeyPartReader, NotLookedUp, PartValue};
use crate::policy::{KeyPart, OnMissing, OnStoreError};

pub(super) struct NamedKey {
    pub(super) subject: Subject,
    pub(super) key_type: KeyType,
    /// As far as the key decides it.
    pub(super) treatment: Treatment,
    /// Whether it is `Missing` for a part that has several values, rather than none.
    pub(super) has_several_values: bool,
}

#[inline]
pub(super) fn name(rule: &CompiledRule, reader: &KeyPartReader<'_>) -> NamedKey {
    let (attempt, caller, key) = (reader.attempt, reader.caller, &rule.written.key);
    let (mut subject, mut key_type, mut treatment) =
        (Subject::new(), KeyType::Declared, Treatment::Count);
    let unnamed = |key_type, treatment, has_several_values| NamedKey {
        subject: Subject::new(),
        key_type,
        treatment,
        has_several_values,
    };
    if let Some(given) = attempt.subject {
        subject.push(given);
        return NamedKey { subject, key_type, treatment, has_several_values: false };
    }
    if caller.not_looked_up == Some(NotLookedUp::SeveralValues) && rule.needs_identity {
        let position = key.iter().position(KeyPart::is_identity).unwrap_or(0);
        return unnamed(key_type, Treatment::Missing(position as u8), attempt.head.is_some());
    }

    // A request with no peer still has an address of a kind: all such share one.
    let has_address = caller.ip.is_some() || attempt.head.is_some();
    for (position, declared) in (0..).zip(key) {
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
        match value {
            PartValue::One(value) => subject.push_part(part, &value, caller.user()),
            // A handler will use one of the values, so the request is not let by.
            PartValue::Several => {
                let stays_refused = on_missing(rule, reader) == OnMissing::Ip;
                return unnamed(key_type, Treatment::Missing(position), stays_refused);
            }
            PartValue::Absent => match on_missing(rule, reader) {
                OnMissing::Ip if has_address => {
                    subject.push_address(caller.ip, rule.prefixes);
                    key_type = KeyType::Address;
                    if rule.written.on_missing == OnMissing::Skip && caller.not_looked_up.is_some()
                    {
                        treatment = Treatment::CountUntilKnown;
                    }
                }
                OnMissing::Skip => return unnamed(key_type, Treatment::Skipped(position), false),
                _ => return unnamed(key_type, Treatment::Missing(position), false),
            },
        }
    }
    NamedKey { subject, key_type, treatment, has_several_values: false }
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
