//! Verifies bearer tokens, and remembers the ones that passed.

mod key;
mod key_ring;
mod places;
mod public_key;
mod published;

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::HeaderMap;
use key_ring::{KeyRing, KeySet};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde_json::Value;
use tower_weir_core::Clock;

use super::claims::WantedClaims;
use super::{Caller, Token};
use crate::matching::Disputed;
use crate::policy::{Jwt, KeySource, Origin, PolicyError, Problem};

const MAX_TOKEN: usize = 16 << 10;
/// The most bytes of tokens to remember. Their claims take a few times as much again.
const CACHE_BYTES: u64 = 16 << 20;
/// A token that names no key is tried against no more than this many.
const MAX_TRIES: usize = 8;
/// A token fresh from an issuer whose clock is ahead must not make its holder anonymous.
const LEAST_EARLINESS: Duration = Duration::from_secs(5);

pub(super) struct Verifier {
    jwt: Jwt,
    wanted: Arc<WantedClaims>,
    keys: Arc<KeyRing>,
    clock: Arc<dyn Clock>,
    passed: Cache<Box<[u8]>, Passed, ByLength, foldhash::fast::RandomState>,
}

/// A token whose signature and addressees are right. Its times are checked at each use.
#[derive(Clone)]
struct Passed {
    caller: Arc<Caller>,
    /// In seconds since the epoch, leeway included.
    from: f64,
    until: f64,
    /// Of the keys that verified it.
    generation: u64,
}

#[derive(Clone)]
struct ByLength;

impl Weighter<Box<[u8]>, Passed> for ByLength {
    fn weight(&self, token: &Box<[u8]>, _: &Passed) -> u64 {
        token.len() as u64 + 256
    }
}

enum Fault {
    Rejected(&'static str),
    Misaddressed(&'static str),
    /// None of the keys in force signed it. Newer ones may have.
    UnknownKey(&'static str),
}

impl Verifier {
    pub(super) fn new(
        jwt: &Jwt,
        origin: &Origin,
        wanted: Arc<WantedClaims>,
        clock: &Arc<dyn Clock>,
        previous: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        let keys = match previous {
            Some(old) if old.jwt.keys == jwt.keys && matches!(jwt.keys, KeySource::JwksUrl(_)) => {
                old.keys.clone()
            }
            _ => KeyRing::open(&jwt.keys, origin, clock.now()).map_err(|message| {
                origin.locate(Problem::new(format!("identity.jwt.{}", jwt.keys.field()), message))
            })?,
        };
        let passed =
            Cache::with(16_384, CACHE_BYTES, ByLength, Default::default(), Default::default());
        Ok(Self { jwt: jwt.clone(), wanted, keys, clock: clock.clone(), passed })
    }

    pub(super) fn has_keys(&self) -> bool {
        !self.keys.current().keys.is_empty()
    }

    /// The first token that verifies, else what became of the first one found. A worthless token in
    /// one place must not hide a good one in the next, which the app's auth may be reading.
    pub(super) fn verify_request(&self, headers: &HeaderMap) -> Option<Token> {
        let mut first_failure = None;
        for place in &self.jwt.from {
            let token = match places::token(headers, place) {
                Ok(Some(token)) => self.verify(&token),
                Ok(None) => continue,
                Err(Disputed) => Token::Disputed,
            };
            match token {
                Token::Rejected(_) | Token::Misaddressed(_) => {
                    _ = first_failure.get_or_insert(token)
                }
                _ => return Some(token),
            }
        }
        first_failure
    }

    fn verify(&self, token: &[u8]) -> Token {
        if token.len() > MAX_TOKEN {
            return Token::Rejected("it is over 16 KiB");
        }
        let now = self.clock.now();
        self.keys.refresh_if_old(now);
        let keys = self.keys.current();
        let passed =
            match self.passed.get(token).filter(|passed| passed.generation == keys.generation) {
                Some(passed) => passed,
                None => match self.check(token, &keys) {
                    Ok(passed) => {
                        self.passed.insert(token.into(), passed.clone());
                        passed
                    }
                    Err(Fault::Rejected(why)) => return Token::Rejected(why),
                    Err(Fault::Misaddressed(why)) => return Token::Misaddressed(why),
                    Err(Fault::UnknownKey(why)) => {
                        return match self.keys.refresh(now) {
                            Some(fetch) => Token::AwaitingKeys(fetch),
                            // The fetch may have ended since the keys were taken.
                            None if self.keys.current().generation != keys.generation => {
                                self.verify(token)
                            }
                            None if keys.keys.is_empty() => Token::NoKeys,
                            None => Token::Rejected(why),
                        };
                    }
                },
            };
        match now.as_micros() as f64 / 1e6 {
            now if now < passed.from => Token::Rejected("its `nbf` has not come"),
            now if now >= passed.until => Token::Rejected("it has expired"),
            _ => Token::Verified(passed.caller),
        }
    }

    fn check(&self, token: &[u8], keys: &KeySet) -> Result<Passed, Fault> {
        const MALFORMED: Fault = Fault::Rejected("it is not a signed JWT");
        let decode = |part: &[u8]| URL_SAFE_NO_PAD.decode(part).map_err(|_| MALFORMED);
        let object = |part| {
            serde_json::from_slice(&decode(part)?).ok().filter(Value::is_object).ok_or(MALFORMED)
        };
        let [header, payload, signature] =
            token.splitn(4, |byte| *byte == b'.').collect::<Vec<_>>()[..]
        else {
            return Err(MALFORMED);
        };
        let signed = &token[..header.len() + 1 + payload.len()];
        let (header, signature) = (object(header)?, decode(signature)?);
        let algorithm = header["alg"].as_str().filter(|name| key::is_algorithm(name));
        let algorithm =
            algorithm.ok_or(Fault::Rejected("its `alg` is not a supported signature"))?;
        if header.get("crit").is_some() {
            return Err(Fault::Rejected("it needs an extension named in `crit`"));
        }

        let mut candidates = keys
            .keys
            .iter()
            .filter(|key| key.suits(algorithm, header["kid"].as_str()))
            .take(MAX_TRIES)
            .peekable();
        if candidates.peek().is_none() {
            return Err(Fault::UnknownKey("no key has its `kid` and `alg`"));
        }
        if !candidates.any(|key| key.verifies(algorithm, signed, &signature)) {
            return Err(Fault::UnknownKey("its signature is wrong"));
        }

        let claims = object(payload)?;
        if !names_one_of(&claims["iss"], &self.jwt.issuers) || claims["iss"].is_array() {
            return Err(Fault::Misaddressed("its `iss` is not the policy's issuer"));
        }
        if !names_one_of(&claims["aud"], &self.jwt.audiences) {
            return Err(Fault::Misaddressed("its `aud` is not the policy's audience"));
        }
        let time = |name, absent| {
            claims
                .get(name)
                .map_or(Some(absent), Value::as_f64)
                .ok_or(Fault::Rejected("its `exp` or `nbf` is not a number"))
        };
        Ok(Passed {
            from: time("nbf", 0.0)? - self.jwt.leeway.max(LEAST_EARLINESS).as_secs_f64(),
            until: time("exp", f64::INFINITY)? + self.jwt.leeway.as_secs_f64(),
            caller: self.wanted.read(&claims).ok_or(MALFORMED)?,
            generation: keys.generation,
        })
    }
}

fn names_one_of(claim: &Value, accepted: &[String]) -> bool {
    let values = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
    accepted.is_empty() || values.iter().any(|value| accepted.iter().any(|name| value == name))
}

#[cfg(test)]
mod tests {
    use ring::hmac;
    use tower_weir_core::FakeClock;

    use super::*;

    const SECRET: &str = "a-secret-for-tests-only-0123456789abcdef";

    fn verifier() -> Verifier {
        let clock: Arc<dyn Clock> = Arc::new(FakeClock::new());
        Verifier::new(&Jwt::secret(SECRET), &Origin::default(), Arc::default(), &clock, None)
            .unwrap()
    }

    /// Of one length, near the greatest, whatever the user.
    fn long_token(secret: &str, user: u32) -> Vec<u8> {
        let claims = format!(r#"{{"sub":"{user:08}","filler":"{}"}}"#, "x".repeat(12_000));
        let signed = [r#"{"alg":"HS256"}"#, &claims].map(|part| URL_SAFE_NO_PAD.encode(part));
        let (signed, key) =
            (signed.join("."), hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(hmac::sign(&key, signed.as_bytes()))).into()
    }

    #[test]
    fn no_more_than_16_mib_of_tokens_are_remembered() {
        let (verifier, length) = (verifier(), long_token(SECRET, 0).len());
        for user in 0..1_500 {
            assert!(matches!(verifier.verify(&long_token(SECRET, user)), Token::Verified(_)));
        }
        let (sent, kept) = (1_500 * length, verifier.passed.len() * length);
        assert!(sent > 20 << 20 && (8 << 20..=16 << 20).contains(&kept), "{kept} of {sent} bytes");
    }

    #[test]
    fn a_forged_token_takes_no_room() {
        let verifier = verifier();
        assert!(matches!(verifier.verify(&long_token("another secret", 0)), Token::Rejected(_)));
        assert_eq!(verifier.passed.len(), 0);
    }
}
