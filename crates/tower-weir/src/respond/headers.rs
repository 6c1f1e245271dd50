//! The headers that tell callers their limits.

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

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
        let (mut tightest, mut listed) = (None::<LimitStatus<'_>>, SmallVec::<[_; 4]>::new());
        let enforced = self.all_rules().filter(|rule| !rule.rule().shadow);
        enforced.for_each(|rule| {
            let families = rule.plan.compiled().headers;
            for limit in rule.limits() {
                if families.legacy {
                    // These headers describe a rate, wherever there is one to describe.
                    tightest = Some(match tightest {
                        Some(other) if other.has_reset() == limit.has_reset() => {
                            other.or_tighter(limit)
                        }
                        Some(other) if other.has_reset() => other,
                        _ => limit,
                    });
                }
                if families.ietf {
                    list(&mut listed, limit);
                }
            }
        });
        // Where no wait can help, a client must find no time to sleep until.
        let has_times = self.is_allowed() || !self.limits().any(|limit| limit.is_hopeless());
        if let Some(limit) = tightest {
            write_legacy(&limit, has_times, headers);
        }
        if !listed.is_empty() {
            write_ietf(&listed, has_times, headers);
        }
        if let Some(refusal) = self.refusal() {
            refusal.write_headers(headers);
        }
    }
}

fn write_legacy(limit: &LimitStatus<'_>, has_times: bool, headers: &mut HeaderMap) {
    headers.insert(LIMIT, number(limit.max()));
    headers.insert(REMAINING, number(limit.remaining()));
    match has_times && limit.has_reset() {
        true => headers.insert(RESET, number(limit.reset_epoch())),
        false => headers.remove(RESET),
    };
}

/// Names must be unique in a field, and two limiters can each have a rule of one name.
fn list<'a>(listed: &mut SmallVec<[LimitStatus<'a>; 4]>, limit: LimitStatus<'a>) {
    let is_twin =
        |other: &LimitStatus<'_>| other.label().name.eq_ignore_ascii_case(&limit.label().name);
    match listed.iter_mut().find(|other| is_twin(other)) {
        Some(twin) => *twin = twin.or_tighter(limit),
        None => listed.push(limit),
    }
}

fn write_ietf(limits: &[LimitStatus<'_>], has_times: bool, headers: &mut HeaderMap) {
    let policy = match limits {
        [only] => Some(only.label().policy.clone()),
        _ => field(limits, |limit, text| text.extend_from_slice(limit.label().policy.as_bytes())),
    };
    let state = field(limits, |limit, text| {
        let (mut left, mut wait) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (left, wait) = (left.format(limit.remaining()), wait.format(limit.reset_seconds()));
        let mut push = |label: &str, value: &str| {
            text.extend_from_slice(label.as_bytes());
            text.extend_from_slice(value.as_bytes());
        };
        push("\"", &limit.label().name);
        // The draft renamed `r` and `t` to `a` and `w`. A client ignores the pair it does not know.
        for (left_label, wait_label) in [("\";r=", ";t="), (";a=", ";w=")] {
            push(left_label, left);
            if has_times && limit.has_reset() {
                push(wait_label, wait);
            }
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
#[inline]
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
