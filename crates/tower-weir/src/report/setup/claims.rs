//! Spots a limiter that never learns who any caller is, though its rules depend on that.

use http::header::{AUTHORIZATION, COOKIE};
use parking_lot::Mutex;
use tower_weir_core::Timestamp;

use super::evidence::{ENOUGH, Pace, Witnesses};
use crate::attempt::Attempt;
use crate::decision::RuleDecision;
use crate::identity::{Credentials, IdentifiedCaller, Identifier, Token};
use crate::policy::KeyPart;

#[derive(Default)]
pub(super) struct ClaimsCheck {
    pace: Pace,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// Requests with credentials that the limiter has no way to read, or that are real and of no use.
    unread: usize,
    /// Credentials that failed or may be none, which anyone can send.
    doubtful: Witnesses,
}

impl ClaimsCheck {
    /// One caller who is known shows that the set-up works, so every request is checked for that.
    #[inline]
    pub(super) fn is_due(
        &self,
        caller: &IdentifiedCaller,
        rules: &[RuleDecision],
        now: impl Fn() -> Timestamp,
    ) -> bool {
        if caller.known.is_some() && self.pace.is_open() && is_of_use(caller, rules) {
            self.pace.close();
        }
        self.pace.is_due(now)
    }

    /// The warning, at the request that completes the evidence.
    #[cold]
    pub(super) fn look(
        &self,
        attempt: &Attempt<'_>,
        identifier: &Identifier,
        rules: &[RuleDecision],
        now: Timestamp,
    ) -> Option<String> {
        self.pace.count_look(now);
        let (headers, sources) = (attempt.head?.headers(), &identifier.sources);
        let is_resolved = |name| {
            let part = KeyPart::Header(name);
            sources.resolvers.iter().any(|resolver| *resolver.part() == part)
        };
        let no_claims = if sources.claims.is_empty() {
            "no claims reach the limiter; let your auth layer run first (in Axum, add it after the \
             limiter's) and name its type with `LimiterBuilder::claims_from`, or set `identity.jwt`"
        } else {
            "the type named in `claims_from` is never in the request; let your auth layer run \
             first (in Axum, add it after the limiter's), and check that it leaves that very type"
        };
        let (secret, cause) = match (identifier.credentials(attempt), headers.get(AUTHORIZATION)) {
            (Credentials::Claims(_) | Credentials::Token(Token::Verified(_)), _) => {
                let cause = "the claims lack what the rules count by; say which claim holds it \
                             with `identity.user`, `identity.client` or `identity.org`";
                (None, cause.to_owned())
            }
            (Credentials::Token(Token::Misaddressed(why)), _) => {
                (None, format!("every token is turned down ({why}); correct `identity.jwt`"))
            }
            (Credentials::Token(Token::Rejected(why)), token) => (
                Some(token.or(headers.get(COOKIE))?),
                format!("every token is turned down ({why}); check the keys of `identity.jwt`"),
            ),
            // Keys that cannot be fetched have a log line of their own.
            (Credentials::Token(_), _) => return None,
            (Credentials::None, Some(secret)) if is_resolved(AUTHORIZATION) => {
                (Some(secret), "the resolver knows none of their keys; check its lookup".to_owned())
            }
            (Credentials::None, Some(secret)) => {
                (identifier.verifies_tokens().then_some(secret), no_claims.to_owned())
            }
            (Credentials::None, None) => {
                let expects_claims = !sources.claims.is_empty() || rules.iter().any(names_a_claim);
                (Some(headers.get(COOKIE).filter(|_| expects_claims)?), no_claims.to_owned())
            }
        };
        let mut seen = self.seen.lock();
        let is_certain = match secret {
            Some(secret) => seen.doubtful.add(secret, now).are_beyond_one_forger(now),
            None => {
                seen.unread += 1;
                seen.unread >= ENOUGH
            }
        };
        (is_certain && self.pace.close())
            .then(|| format!("callers who send credentials all count as anonymous, since {cause}"))
    }
}

/// Whether the caller is known by anything that one of these rules goes by.
fn is_of_use(caller: &IdentifiedCaller, rules: &[RuleDecision]) -> bool {
    let has = |part: &KeyPart| match part {
        KeyPart::Actor => caller.user().or(caller.client()).is_some(),
        KeyPart::User | KeyPart::Pair(_) => caller.user().is_some(),
        KeyPart::Client => caller.client().is_some(),
        KeyPart::Org => caller.org().is_some(),
        _ => part.is_identity(),
    };
    // Where a rule lets callers go without a part, a caller who lacks it shows nothing wrong.
    let may_lack = |rule: &RuleDecision| {
        rule.rule().on_missing != crate::policy::OnMissing::Deny
            && caller.user().or(caller.client()).is_some()
    };
    rules.iter().filter(|rule| rule.plan.compiled().needs_identity).any(|rule| {
        let mut parts = rule.rule().key.iter().filter(|part| part.is_identity());
        parts.all(has) || may_lack(rule)
    })
}

/// Whether the rule says outright that callers sign in. The default key, `actor`, does not.
fn names_a_claim(decided: &RuleDecision) -> bool {
    let rule = decided.rule();
    !rule.tiers.is_empty() || rule.key.iter().any(|it| it.is_identity() && *it != KeyPart::Actor)
}
