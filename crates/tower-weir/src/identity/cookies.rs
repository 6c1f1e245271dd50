//! A cookie's value, as a handler's cookie jar gives it.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::COOKIE;
use percent_encoding::percent_decode;

use crate::matching::Disputed;

/// Decoded and without quotes, from any `Cookie` line. Jars differ on which of two cookies of one
/// name they take, so those must agree.
pub(super) fn value<'a>(
    headers: &'a HeaderMap,
    name: &str,
) -> Result<Option<Cow<'a, [u8]>>, Disputed> {
    let lines = headers.get_all(COOKIE).iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut values = pairs.filter_map(|pair| {
        let (own, value) = pair.split_at(pair.iter().position(|byte| *byte == b'=')?);
        let value = value[1..].trim_ascii();
        let unquoted = value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\""));
        let is_wanted = percent_decode(own.trim_ascii()).eq(name.bytes());
        is_wanted.then(|| Cow::from(percent_decode(unquoted.unwrap_or(value))))
    });
    match values.next() {
        Some(first) if values.any(|other| other != first) => Err(Disputed),
        first => Ok(first),
    }
}
