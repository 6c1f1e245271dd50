//! Keeps the value that was looked up, which may be a secret, out of a resolver's error.

/// A shorter piece is too weak to be a secret, and would be found in ordinary words.
const SHORTEST_PIECE: usize = 6;

/// Takes the value out of the text, whether `Display` or `Debug` put it there. Pieces of it go too,
/// since a resolver may have split it anywhere, as in `Bearer KEY` or `sk_live_KEY`.
pub(super) fn redact(text: &str, value: &str) -> String {
    let quoted = format!("{value:?}");
    let spellings = [value, &quoted[1..quoted.len() - 1]];
    let is_piece = |piece: &&str| spellings.iter().any(|whole| whole.contains(piece));
    let is_secret = |piece: &&str| piece.len() >= SHORTEST_PIECE || spellings.contains(piece);
    let (mut rest, mut redacted) = (text, String::new());
    while let Some(next) = rest.chars().next() {
        let starts = rest.char_indices().map(|(at, last)| &rest[..at + last.len_utf8()]);
        match starts.take_while(is_piece).last().filter(is_secret) {
            Some(secret) if !next.is_whitespace() => {
                redacted.push_str("[value]");
                rest = &rest[secret.len()..];
            }
            _ => {
                redacted.push(next);
                rest = &rest[next.len_utf8()..];
            }
        }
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
}
