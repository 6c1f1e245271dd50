//! Values that a handler takes for the same must not each be a counter of their own.

use std::borrow::Cow;

use http::HeaderName;

use crate::identity::host;

/// Schemes whose usual spelling is not one capital followed by small letters.
const SCHEMES: [&str; 7] = ["ApiKey", "Api-Key", "DPoP", "JWT", "NTLM", "OAuth", "SSWS"];

/// A handler that parses its parameter takes `007` and `+7` for 7, and a UUID in any of its
/// forms for one.
pub(super) fn fold_id(value: &[u8]) -> Cow<'_, [u8]> {
    let is_number = || str::from_utf8(value).ok()?.parse::<i128>().ok();
    match (uuid::Uuid::try_parse_ascii(value).ok(), is_number()) {
        // Thirty-two digits can be either. Padding a small number that far is the likelier trick.
        (_, Some(number)) if number.unsigned_abs() <= u64::MAX.into() => {
            number.to_string().into_bytes().into()
        }
        (Some(uuid), _) => uuid.to_string().into_bytes().into(),
        (None, Some(number)) => number.to_string().into_bytes().into(),
        (None, None) => value.into(),
    }
}

/// A field of a body. JSON and forms also spell a number as `7.0` and `0.7e1`.
pub(super) fn fold_field(value: &[u8]) -> Vec<u8> {
    let text = String::from_utf8_lossy(value).trim().to_lowercase();
    let folded = fold_id(text.as_bytes());
    match (&folded, text.parse::<f64>()) {
        (Cow::Borrowed(_), Ok(number)) if number.is_finite() => (number + 0.0).to_string().into(),
        _ => folded.into_owned(),
    }
}

pub(super) fn fold_header<'a>(name: &HeaderName, value: &'a [u8]) -> Cow<'a, [u8]> {
    match name.as_str() {
        "host" | "x-forwarded-host" => host::canonical(value).into(),
        "origin" => value.to_ascii_lowercase().into(),
        "authorization" | "proxy-authorization" => fold_credentials(value),
        _ => fold_id(value),
    }
}

/// A scheme is the same in any letter case, and with any number of spaces after it.
fn fold_credentials(value: &[u8]) -> Cow<'_, [u8]> {
    let Some(space) = value.iter().position(u8::is_ascii_whitespace) else { return fold_id(value) };
    let (scheme, mut secret) = (&value[..space], value[space..].trim_ascii());
    let known = SCHEMES.iter().find(|known| known.as_bytes().eq_ignore_ascii_case(scheme));
    let mut folded = known.map_or_else(|| scheme.to_ascii_lowercase(), |known| (*known).into());
    folded.iter_mut().take(1).for_each(u8::make_ascii_uppercase);

    // Many readers of `Basic` take its base64 with or without the padding.
    let mut padding = 0;
    if folded == b"Basic" {
        secret = secret.split(|byte| *byte == b'=').next().unwrap_or(secret);
        padding = secret.len().next_multiple_of(4) - secret.len();
    }
    [&folded, &b" "[..], secret, &b"==="[..padding]].concat().into()
}
