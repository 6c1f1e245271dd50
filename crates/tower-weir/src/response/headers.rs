//! The headers that tell callers their limits.

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::policy::Families;
use crate::{Decision, LimitStatus};

static LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
static REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
static RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
static STATE: HeaderName = HeaderName::from_static("ratelimit");
static POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");

/// The headers that tell callers their limits. A browser lets a script on another origin read
/// them only if the CORS layer exposes them: `CorsLayer::new().expose_headers(header_names())`.
///
/// ```
/// assert!(tower_weir::header_names().contains(&http::header::RETRY_AFTER));
/// ```
pub fn header_names() -> Vec<HeaderName> {
    [&RETRY_AFTER, &LIMIT, &REMAINING, &RESET, &STATE, &POLICY].map(HeaderName::clone).into()
}

impl Decision {
    /// Writes the policy's limit headers, and for a refusal `Retry-After` and `Cache-Control`.
    ///
    /// The layer does this itself. It is for decisions from [`Limiter::check`](crate::Limiter::check).
    #[inline]
    pub fn write_headers(&self, headers: &mut HeaderMap) {
        let shown = |wanted: fn(Families) -> bool| {
            self.items
                .iter()
                .filter(move |item| wanted(item.quota.rule.headers) && !item.rule().shadow)
                .flat_map(|item| item.limits())
        };
        if let Some(limit) = LimitStatus::tightest(shown(|families| families.legacy)) {
            headers.insert(&LIMIT, limit.label().max.clone());
            headers.insert(&REMAINING, limit.remaining().into());
            headers.insert(&RESET, limit.reset_epoch().into());
        }
        write_ietf(shown(|families| families.ietf).collect(), headers);
        if let Some(refusal) = self.refusal() {
            refusal.write_headers(headers);
        }
    }

    /// Whether any rule of it has headers to write.
    #[inline]
    pub(crate) fn has_headers(&self) -> bool {
        self.items.iter().any(|item| item.quota.rule.headers != Families::default())
    }
}

#[inline]
fn write_ietf(mut limits: smallvec::SmallVec<[LimitStatus<'_>; 4]>, headers: &mut HeaderMap) {
    // Names must be unique in a field. Two limiters can each have a rule of one name.
    for later in (1..limits.len()).rev() {
        let name = &limits[later].label().name;
        if let Some(twin) =
            limits[..later].iter().position(|limit| limit.label().name.eq_ignore_ascii_case(name))
        {
            let later = limits.remove(later);
            limits[twin] =
                LimitStatus::tightest([limits[twin], later].into_iter()).unwrap_or(later);
        }
    }
    let policy = match &limits[..] {
        [] => return,
        [only] => Some(only.label().policy.clone()),
        _ => list(&limits, |limit, text| text.extend_from_slice(limit.label().policy.as_bytes())),
    };
    let state = list(&limits, |limit, text| {
        let (mut left, mut wait) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (left, wait) = (left.format(limit.remaining()), wait.format(limit.reset_seconds()));
        // The draft renamed `r` and `t` to `a` and `w`. A client ignores the pair it does not know.
        for piece in
            ["\"", &limit.label().name, "\";r=", left, ";t=", wait, ";a=", left, ";w=", wait]
        {
            text.extend_from_slice(piece.as_bytes());
        }
    });
    for (name, value) in [(&POLICY, policy), (&STATE, state)] {
        value.map(|value| headers.insert(name, value));
    }
}

fn list(
    limits: &[LimitStatus<'_>],
    write: impl Fn(&LimitStatus<'_>, &mut Vec<u8>),
) -> Option<HeaderValue> {
    let mut text = Vec::with_capacity(limits.len() * 80);
    for limit in limits {
        if !text.is_empty() {
            text.extend_from_slice(b", ");
        }
        write(limit, &mut text);
    }
    HeaderValue::from_maybe_shared(Bytes::from(text)).ok()
}
