//! The forms that a path can take between this layer and a handler.

use smallvec::SmallVec;

use crate::policy::decode_literal;

/// Each does what the one before it does, and more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Spelling {
    /// As sent, which is how Axum routes it.
    Raw,
    /// Without extra slashes at either end, as tower-http's `NormalizePath` leaves it.
    Trimmed,
    /// Without doubled slashes.
    Merged,
    /// Percent-decoded.
    Decoded,
    /// With `.` and `..` resolved.
    Resolved,
}

pub(super) type Path = SmallVec<[u8; 256]>;

impl Spelling {
    pub(super) const TIDIED: [Self; 4] =
        [Self::Trimmed, Self::Merged, Self::Decoded, Self::Resolved];

    pub(super) fn of(self, path: &[u8]) -> Path {
        match self {
            Self::Raw => path.into(),
            Self::Trimmed => {
                let start = path.iter().position(|byte| *byte != b'/').unwrap_or(0);
                let end = path.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1);
                b"/".iter().chain(&path[start..end]).copied().collect()
            }
            Self::Merged => join(path, false),
            Self::Decoded | Self::Resolved => {
                let mut decoded = Path::new();
                decode_literal(path, |byte| decoded.push(byte));
                join(&decoded, self == Self::Resolved)
            }
        }
    }
}

/// Whether every spelling of the path is the same.
#[inline]
pub(super) fn is_tidy(path: &[u8]) -> bool {
    let (mut untidy, mut last) = (false, 0);
    for &byte in path {
        // No branches, since nearly every path is read to its end. `.` is the byte before `/`.
        untidy |= (byte == b'%') | (last == b'/') & (byte | 1 == b'/');
        last = byte;
    }
    !untidy && (last != b'/' || path.len() == 1)
}

/// The path's segments that are not empty, each after a slash.
pub(super) fn join(path: &[u8], resolve_dots: bool) -> Path {
    let mut joined = Path::new();
    for segment in path.split(|byte| *byte == b'/') {
        match segment {
            b"" => {}
            b"." if resolve_dots => {}
            b".." if resolve_dots => {
                joined.truncate(joined.iter().rposition(|byte| *byte == b'/').unwrap_or(0))
            }
            _ => {
                joined.push(b'/');
                joined.extend_from_slice(segment);
            }
        }
    }
    if joined.is_empty() {
        joined.push(b'/');
    }
    joined
}
