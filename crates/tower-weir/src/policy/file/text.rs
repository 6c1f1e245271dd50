//! A file's bytes as text, in the encodings that editors save.

use super::fault::Fault;
use crate::policy::Problem;

pub(super) fn decode(bytes: &[u8]) -> Result<String, Fault> {
    // Without a byte-order mark, UTF-16 shows in the zero half of its first, ASCII, character.
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(String::new()),
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            String::from_utf8_lossy(&bytes[..error.utf8_error().valid_up_to()]).into_owned()
        }),
    };
    match text {
        // DOS editors end a file with Ctrl-Z.
        Ok(text) => Ok(text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
            .replace("\r\n", "\n")
            .replace('\r', "\n")),
        Err(before) => {
            let problem =
                Problem::new("", "this line is neither UTF-8 nor UTF-16; save the file as UTF-8");
            Err((before.matches('\n').count() + 1, problem))
        }
    }
}

/// The text, or as much of it as came before a fault.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(character) => text.push(character),
            Err(_) => return Err(text),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}
