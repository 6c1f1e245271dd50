//! The headers that tell callers their limits.

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use crate::decision::{Quota, Receipt};
use crate::{Decision, LimitStatus};

const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
const STATE: HeaderName = HeaderName::from_static("ratelimit");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");

/// The headers that tell callers their limits. A browser lets a script on another origin read
/// them only if the CORS layer exposes them: `CorsLayer::new().expose_headers(header_names())`.
///
/// ```
/// assert!(tower_weir::header_names().contains(&http::header::RETRY_AFTER));
/// ```
pub fn header_names() -> Vec<HeaderName> {
    vec![RETRY_AFTER, LIMIT, REMAINING, RESET, STATE, POLICY]
}

impl Decision {
    /// Writes the policy's limit headers, and for a refusal `Retry-After` and `Cache-Control`.
    ///
    /// The layer does this itself. It is for decisions from [`Limiter::check`](crate::Limiter::check).
    pub fn write_headers(&self, headers: &mut HeaderMap) {
        match &self.items[..] {
            [item] => write_one_rule(&item.quota, item.limits(), headers),
            _ => write_limits(self.limits(), headers),
        }
        if let Some(refusal) = self.refusal() {
            refusal.write_headers(headers);
        }
    }
}

impl Receipt {
    pub(crate) fn write_headers(&self, headers: &mut HeaderMap) {
        write_one_rule(&self.quota, self.limits(), headers);
    }
}

#[inline(always)]
fn write_one_rule<'a>(
    quota: &Quota,
    mut limits: impl Iterator<Item = LimitStatus<'a>>,
    headers: &mut HeaderMap,
) {
    if quota.rule.rule.shadow {
    } else if quota.limits.len() > 1 {
        write_limits(limits, headers);
    } else if let Some(only) = limits.next() {
        if quota.rule.headers.legacy {
            write_legacy(&only, headers);
        }
        if quota.rule.headers.ietf {
            write_ietf(&[only], headers);
        }
    }
}

fn write_limits<'a>(limits: impl Iterator<Item = LimitStatus<'a>>, headers: &mut HeaderMap) {
    let (mut tightest, mut listed) = (None::<LimitStatus<'_>>, SmallVec::<[_; 4]>::new());
    limits.for_each(|limit| {
        let families = limit.quota.rule.headers;
        if families.legacy {
            tightest = Some(tightest.map_or(limit, |tightest| tightest.or_tighter(limit)));
        }
        if families.ietf {
            list(&mut listed, limit);
        }
    });
    if let Some(limit) = tightest {
        write_legacy(&limit, headers);
    }
    if !listed.is_empty() {
        write_ietf(&listed, headers);
    }
}

#[inline(always)]
fn write_legacy(limit: &LimitStatus<'_>, headers: &mut HeaderMap) {
    headers.insert(LIMIT, number(limit.max()));
    headers.insert(REMAINING, number(limit.remaining()));
    headers.insert(RESET, number(limit.reset_epoch()));
}

/// Names must be unique in a field, and two limiters can each have a rule of one name.
fn list<'a>(listed: &mut SmallVec<[LimitStatus<'a>; 4]>, limit: LimitStatus<'a>) {
    match listed.iter_mut().find(|twin| twin.label.name.eq_ignore_ascii_case(&limit.label.name)) {
        Some(twin) => *twin = twin.or_tighter(limit),
        None => listed.push(limit),
    }
}

fn write_ietf(limits: &[LimitStatus<'_>], headers: &mut HeaderMap) {
    let policy = match limits {
        [only] => Some(only.label.policy.clone()),
        _ => field(limits, |limit, text| text.extend_from_slice(limit.label.policy.as_bytes())),
    };
    let state = field(limits, |limit, text| {
        let (mut left, mut wait) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (left, wait) = (left.format(limit.remaining()), wait.format(limit.reset_seconds()));
        // The draft renamed `r` and `t` to `a` and `w`. A client ignores the pair it does not know.
        for piece in ["\"", &limit.label.name, "\";r=", left, ";t=", wait, ";a=", left, ";w=", wait]
        {
            text.extend_from_slice(piece.as_bytes());
        }
    });
    for (name, value) in [(POLICY, policy), (STATE, state)] {
        value.map(|value| headers.insert(name, value));
    }
}

fn field(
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

/// Most limits, and so what is left of them, are small enough to need no allocation.
#[inline(always)]
fn number(value: u64) -> HeaderValue {
    static DIGITS: [u8; 40_000] = {
        let (mut digits, mut at) = ([0; 40_000], 0);
        while at < digits.len() {
            digits[at] = b'0' + (at / 4 / [1_000, 100, 10, 1][at % 4] % 10) as u8;
            at += 1;
        }
        digits
    };
    static TEXT: &str = match str::from_utf8(&DIGITS) {
        Ok(text) => text,
        Err(_) => unreachable!(),
    };
    // `from_static` checks each byte, which is quicker where their number is fixed.
    let last = |width: usize| {
        let end = 4 * (value as usize + 1);
        HeaderValue::from_static(&TEXT[end - width..end])
    };
    match value {
        0..10 => last(1),
        10..100 => last(2),
        100..1_000 => last(3),
        1_000..10_000 => last(4),
        _ => value.into(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_are_written_in_plain_digits() {
        for value in (0..10_100).chain([1 << 32, u64::MAX]) {
            assert_eq!(super::number(value), value.to_string());
        }
    }
}
