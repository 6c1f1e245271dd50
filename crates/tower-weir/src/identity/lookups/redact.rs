//! Keeps the value that was looked up, which may be a secret, out of a resolver's error.

use std::cmp::Reverse;

/// What a resolver may split a value at, as in `Bearer KEY` or `ID:SECRET`.
const SEPARATORS: [char; 9] = [' ', '\t', ':', '.', ',', ';', '=', '|', '"'];
/// A shorter piece is too weak to be a secret, and would be found in ordinary words.
const SHORTEST_PIECE: usize = 6;

/// Takes the value and its pieces out of the text, whether `Display` or `Debug` put them there.
pub(super) fn redact(text: &str, value: &str) -> String {
    let pieces = value.split(SEPARATORS).filter(|piece| piece.len() >= SHORTEST_PIECE);
    let spellings = |secret: &str| {
        let quoted = format!("{secret:?}");
        [quoted[1..quoted.len() - 1].to_owned(), secret.to_owned()]
    };
    let mut secrets = Vec::from_iter(pieces.chain([value]).flat_map(spellings));
    secrets.sort_by_key(|secret| Reverse(secret.len()));
    // One pass, so that no secret is looked for in what replaced another.
    let (mut rest, mut redacted) = (text, String::new());
    while let Some(next) = rest.chars().next() {
        match secrets.iter().find(|secret| !secret.is_empty() && rest.starts_with(*secret)) {
            Some(secret) => {
                redacted.push_str("[value]");
                rest = &rest[secret.len()..];
            }
            None => {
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
            ("a value", "value", "a [value]"),
            ("an error", "", "an error"),
        ] {
            assert_eq!(redact(text, value), expected);
        }
    }
}
