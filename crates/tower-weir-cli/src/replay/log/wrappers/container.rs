//! The text that terminals, Compose and Kubernetes add to a line.

use super::inner::{Inner, Piece};
use crate::replay::log::cursor::Cursor;
use crate::replay::log::time::is_iso;

/// ANSI colours, also as rsyslog spells them. Only a line that starts with one loses them: further
/// on in another line, they are a caller's text.
pub(super) fn colours(line: &[u8]) -> Option<Inner<'_>> {
    let mark = [&b"\x1b["[..], b"#033["].into_iter().find(|mark| line.starts_with(mark))?;
    let (mut plain, mut rest) = (Vec::with_capacity(line.len()), line);
    while let Some(at) = memchr::memchr(mark[0], rest) {
        plain.extend_from_slice(&rest[..at]);
        rest = match rest[at..].strip_prefix(mark) {
            Some(code) => {
                &code[code.iter().position(u8::is_ascii_alphabetic).map_or(0, |end| end + 1)..]
            }
            None => {
                plain.push(mark[0]);
                &rest[at + 1..]
            }
        };
    }
    plain.extend_from_slice(rest);
    Some(Inner::of(plain))
}

/// `web-1  | TEXT`, as Compose and `docker service logs` print it.
pub(super) fn compose(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line);
    let is_name = words.word().iter().all(|c| c.is_ascii_alphanumeric() || b"-_.@".contains(c));
    (is_name && words.word() == b"|").then(|| Inner::of(words.0))
}

/// `[pod/NAME/CONTAINER] TEXT`
pub(super) fn kubectl_prefix(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line.strip_prefix(b"[pod/")?);
    words.word().ends_with(b"]").then(|| Inner::of(words.0))
}

/// `TIME stdout F TEXT`, in a node's /var/log/pods. `P` in place of `F` means that more follows.
pub(super) fn cri(line: &[u8]) -> Option<Inner<'_>> {
    let mut words = Cursor(line);
    let time = Some(words.word()).filter(|time| is_iso(time))?;
    let stream = words.word();
    let stream = [b"stdout", b"stderr"].iter().position(|name| *name == stream)?;
    let is_last = match words.word() {
        [b'F'] | [b'F', b':', ..] => true,
        [b'P'] | [b'P', b':', ..] => false,
        _ => return None,
    };
    let inner = Inner::of(words.0.get(1..).unwrap_or_default()).at(time);
    Some(Inner { piece: Some(Piece { stream, is_last }), ..inner })
}
