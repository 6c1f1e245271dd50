//! Reads a line's words and quoted fields from the left.

use memchr::memchr2;

use super::unreadable::Unreadable;

/// What is left of a line.
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    /// Empty at the end of the line.
    pub(super) fn word(&mut self) -> &'a [u8] {
        let text = self.rest();
        let word;
        (word, self.0) =
            text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()));
        word
    }

    pub(super) fn words<const N: usize>(&mut self) -> [&'a [u8]; N] {
        std::array::from_fn(|_| self.word())
    }

    pub(super) fn rest(&self) -> &'a [u8] {
        self.0.trim_ascii_start()
    }

    /// What was read since the cursor stood at `start`.
    pub(super) fn passed(&self, start: &'a [u8]) -> &'a [u8] {
        &start[..start.len() - self.0.len()]
    }

    /// The next field, still escaped, if it is in quotes.
    pub(super) fn quoted(&mut self) -> Result<Option<&'a [u8]>, Unreadable> {
        let Some(text) = self.rest().strip_prefix(b"\"") else { return Ok(None) };
        let mut at = 0;
        loop {
            at += text
                .get(at..)
                .and_then(|rest| memchr2(b'"', b'\\', rest))
                .ok_or(Unreadable::CutOff)?;
            if text[at] == b'"' {
                self.0 = &text[at + 1..];
                return Ok(Some(&text[..at]));
            }
            at += 2;
        }
    }
}

pub(super) fn is_number(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

/// Whether the word is a level of `tracing`.
pub(super) fn is_level(word: &[u8]) -> bool {
    matches!(word, b"TRACE" | b"DEBUG" | b"INFO" | b"WARN" | b"ERROR")
}
