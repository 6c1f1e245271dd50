//! The key layout: `NAMESPACE:{SUBJECT}:RULE`, whose value is an encoded `State`.
//!
//! The braces are a Cluster hash tag, so all of a subject's keys share a slot. Places in flight
//! are at the same key with `~p` added.

use bytes::Bytes;
use smallvec::SmallVec;
use tower_weir_core::Entry;

/// Most keys are short enough to need no allocation.
pub(crate) type Key = SmallVec<[u8; 64]>;

#[inline]
pub(crate) fn of(entry: &Entry<'_>) -> Key {
    let (namespace, subject, rule) =
        (entry.scope().namespace(), entry.subject(), entry.scope().rule());
    let mut key = Key::new();
    push_escaped(&mut key, namespace.as_bytes());
    key.push(b':');
    key.push(b'{');
    push_escaped(&mut key, subject);
    key.push(b'}');
    key.push(b':');
    push_escaped(&mut key, rule.as_bytes());
    key
}

/// The key of the places that go with these counters. No name is escaped to `~p`.
pub(crate) fn of_places(counters: &[u8]) -> Key {
    counters.iter().chain(b"~p").copied().collect()
}

/// With no brace left in a name, it can neither move the hash tag nor spell another's key.
fn push_escaped(key: &mut Key, name: &[u8]) {
    if name.iter().all(|byte| *byte < b'{') {
        return key.extend_from_slice(name);
    }
    for &byte in name {
        match byte {
            b'{' => key.extend_from_slice(b"~("),
            b'}' => key.extend_from_slice(b"~)"),
            b'~' => key.extend_from_slice(b"~~"),
            _ => key.push(byte),
        }
    }
}

pub(crate) fn escaped(name: &str) -> Key {
    let mut escaped = Key::new();
    push_escaped(&mut escaped, name.as_bytes());
    escaped
}

pub(crate) fn slot(key: &[u8]) -> u16 {
    redis_protocol::redis_keyslot(key)
}

/// As it is spelled in the key.
pub(crate) fn namespace(key: &[u8]) -> &[u8] {
    let start = key.split(|byte| *byte == b'{').next().unwrap_or_default();
    start.strip_suffix(b":").unwrap_or(start)
}

/// What the keys of one subject share. Empty braces are no hash tag, so such a key shares nothing.
pub(crate) fn through_subject(key: &[u8]) -> &[u8] {
    match key.iter().position(|byte| *byte == b'}') {
        Some(end) if !key[..end].ends_with(b"{") => &key[..=end],
        _ => key,
    }
}

/// A new key for a trial. Each part is random, whichever of them a proxy hashes.
pub(crate) fn scratch(namespace: &[u8]) -> Bytes {
    let subject = format!(":{{{:x}:{:x}}}", fastrand::u64(..), fastrand::u64(..));
    scratch_of_subject(&[namespace, subject.as_bytes()].concat())
}

/// A new key for a trial, with the subject of `key`. No name is escaped to `~?`, so that ending
/// marks it as no counter's.
pub(crate) fn scratch_of_subject(key: &[u8]) -> Bytes {
    [through_subject(key), format!(":{:x}~?", fastrand::u64(..)).as_bytes()].concat().into()
}

#[cfg(test)]
mod tests {
    use tower_weir_core::Scope;

    use super::*;

    fn key(rule: &str, subject: &str) -> Bytes {
        of(&Entry::new(&Scope::new("shop", rule), subject, &[])).to_vec().into()
    }

    #[test]
    fn keys_keep_their_released_layout() {
        assert_eq!(key("Login", "ip:203.0.113.7"), "shop:{ip:203.0.113.7}:login");
        assert_eq!(key("r", "route:GET /~a/{id}"), "shop:{route:GET /~~a/~(id~)}:r");
    }

    #[test]
    fn the_whole_subject_and_nothing_else_picks_the_slot() {
        assert_eq!(slot(&key("a", "user:}x")), slot(&key("b", "user:}x")));
        assert_ne!(slot(&key("a", "user:}x")), slot(&key("a", "user:}y")));
    }
}
