//! Where in a request a token is looked for.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::identity::cookies;
use crate::matching::Disputed;
use crate::policy::KeyPart;

/// The token in one of `identity.jwt.from`. Of a header the first line counts, as for the app's auth.
#[inline]
pub(super) fn token<'a>(
    headers: &'a HeaderMap,
    place: &KeyPart,
) -> Result<Option<Cow<'a, [u8]>>, Disputed> {
    let token = match place {
        KeyPart::Header(name) => headers.get(name).and_then(|line| {
            let line = line.as_bytes().trim_ascii();
            after_scheme(line).or((name != AUTHORIZATION).then_some(line)).map(Cow::Borrowed)
        }),
        KeyPart::Cookie(name) => cookies::value(headers, name)?
            .map(|value| after_scheme(&value).map(|token| token.to_vec().into()).unwrap_or(value)),
        _ => None,
    };
    Ok(token.filter(|token| !token.is_empty()))
}

#[inline]
fn after_scheme(credentials: &[u8]) -> Option<&[u8]> {
    [&b"bearer"[..], b"dpop"].into_iter().find_map(|scheme| {
        let (own, token) = credentials.split_at_checked(scheme.len())?;
        (own.eq_ignore_ascii_case(scheme) && token.first()?.is_ascii_whitespace())
            .then(|| token.trim_ascii())
    })
}
