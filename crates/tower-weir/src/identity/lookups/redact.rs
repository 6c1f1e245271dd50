//! Keeps the value that was looked up, which may be a secret, out of a resolver's error.

use std::collections::HashSet;

/// A shorter piece is too weak to be a secret, and would be found in ordinary words.
const SHORTEST_PIECE: usize = 6;

/// Takes the value out of the text, whether `Display` or `Debug` put it there. Pieces of it go too,
/// since a resolver may have split it anywhere, as in `Bearer KEY` or `sk_live_KEY`.
///
/// A caller chooses the value, so the work must stay linear in its length.
pub(super) fn redact(text: &str, value: &str) -> String {
    let quoted = format!("{value:?}");
    let mut is_secret = vec![false; text.len()];
    for spelling in [value, &quoted[1..quoted.len() - 1]] {
        let width = spelling.len().clamp(1, SHORTEST_PIECE);
        let pieces: HashSet<_> = spelling.as_bytes().windows(width).collect();
        for (at, _) in
            text.as_bytes().windows(width).enumerate().filter(|(_, it)| pieces.contains(it))
        {
            is_secret[at..at + width].fill(true);
        }
    }
    let (mut redacted, mut was_hidden) = (String::new(), false);
    for (at, next) in text.char_indices() {
        let is_hidden = is_secret[at] && (was_hidden || !next.is_whitespace());
        match (is_hidden, was_hidden) {
            (false, _) => redacted.push(next),
            (true, false) => redacted.push_str("[value]"),
            (true, true) => {}
        }
        was_hidden = is_hidden;
    }
    redacted
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn the_value_and_each_piece_that_could_be_a_secret_are_taken_out() {
        for (text, value, expected) in [
            ("no row for key SECRET777", "Bearer SECRET777", "no row for key [value]"),
            ("no row for Bearer SECRET777", "Bearer SECRET777", "no row for [value]"),
            ("id ab has no s3cr3t-é", "ab:s3cr3t-é", "id ab has no [value]"),
            (r#"no "a\"b" or a"b"#, "a\"b", r#"no "[value]" or [value]"#),
            ("no secret 9fA7-c2SE-d41", "sk_live_9fA7-c2SE-d41", "no secret [value]"),
            ("a value", "value", "a [value]"),
            ("an error", "", "an error"),
        ] {
            assert_eq!(redact(text, value), expected);
        }
    }

    #[test]
    fn a_long_value_that_repeats_itself_is_taken_out_too() {
        let spaces = " ".repeat(4_000);
        let (text, value) = (format!("no row:{spaces}x"), format!("Bearer {spaces}x"));
        assert_eq!(redact(&text, &value), format!("no row:{spaces}[value]"));
        let value = "\u{1}".repeat(4_096);
        assert_eq!(redact(&format!("no {value:?}"), &value), r#"no "[value]""#);
    }
}
