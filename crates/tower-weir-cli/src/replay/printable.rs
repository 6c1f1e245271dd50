//! Text from a log, made safe to show.

use std::fmt::Write;

/// The first `most` characters of `text`. Whatever could steer a terminal, reorder a line or hide
/// in it is spelled out, as are bytes that are not UTF-8.
pub(super) fn printable(text: &[u8], most: usize) -> String {
    let pieces = text
        .utf8_chunks()
        .flat_map(|chunk| chunk.valid().chars().map(Ok).chain(chunk.invalid().iter().map(Err)));
    let mut shown = String::new();
    for (count, piece) in pieces.enumerate() {
        if count == most {
            shown.push('…');
            break;
        }
        match piece {
            Ok(plain @ ('"' | '\'' | '\\')) => shown.push(plain),
            Ok(other) => shown.extend(other.escape_debug()),
            Err(byte) => _ = write!(shown, "\\x{byte:02x}"),
        }
    }
    shown
}
