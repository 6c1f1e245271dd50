//! A pattern as regular expressions, the form that every proxy can match.

use std::fmt::{self, Write};

use http::Method;

use crate::policy::{Pattern, Segment, decode_literal};

/// A pattern of an [`EdgeRule`](super::EdgeRule). `Display` writes it as the policy has it.
///
/// Its expressions are for PCRE and its like, on bytes, and must match the whole text. They hold
/// only printable ASCII, with no space, quote or capture.
#[derive(Clone, Debug)]
pub struct EdgePattern(Pattern);

impl EdgePattern {
    pub(super) fn new(pattern: &Pattern) -> Self {
        Self(pattern.clone())
    }

    /// What the method must match, or `None` for every method.
    pub fn method_regex(&self) -> Option<String> {
        let method = self.0.method.as_ref()?;
        Some(if method == Method::GET { "(?:GET|HEAD)".into() } else { method.to_string() })
    }

    /// What the path must match, or `None` for every path. Doubled and final slashes do not matter.
    pub fn path_regex(&self) -> Option<String> {
        let segments = self.0.trimmed()?;
        let written = path(segments, |text| text.into());
        let decoded = path(segments, |text| {
            let mut bytes = Vec::new();
            decode_literal(text.as_bytes(), |byte| bytes.push(byte));
            bytes
        });
        Some(if written == decoded { written } else { format!("(?:{written}|{decoded})") })
    }
}

impl fmt::Display for EdgePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn path(segments: &[Segment], spell: fn(&str) -> Vec<u8>) -> String {
    let mut regex = String::new();
    for (position, segment) in (1..).zip(segments) {
        regex.push_str("/+");
        match segment {
            // Only the root has an empty segment, once a final slash is trimmed.
            Segment::Literal(text) if text.is_empty() => return regex,
            Segment::Literal(text) => push_escaped(&mut regex, &spell(text)),
            Segment::Rest(_) => return regex + "[^/].*",
            Segment::Param { prefix, suffix, .. } => {
                // Axum lets a parameter be empty, except at the end of the path.
                let has_text = !prefix.is_empty() || !suffix.is_empty();
                let may_be_empty = has_text && position < segments.len();
                push_escaped(&mut regex, &spell(prefix));
                regex.push_str(if may_be_empty { "[^/]*" } else { "[^/]+" });
                push_escaped(&mut regex, &spell(suffix));
            }
        }
    }
    regex + "/*"
}

/// Hex escapes mean nothing to the configuration language around the expression either.
fn push_escaped(regex: &mut String, text: &[u8]) {
    for &byte in text {
        match byte {
            b'.' => regex.push_str(r"\."),
            _ if byte.is_ascii_alphanumeric() || b"-_%".contains(&byte) => regex.push(byte.into()),
            _ => _ = write!(regex, r"\x{byte:02x}"),
        }
    }
}
