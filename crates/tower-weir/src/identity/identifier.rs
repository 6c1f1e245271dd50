//! Asks each source of identity in turn.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};
use tower_weir_core::Clock;

use super::claims::WantedClaims;
#[cfg(feature = "jwt")]
use super::jwt::Verifier;
use super::lookups::{Answer, Lookup};
use super::{
    Caller, Claims, Credentials, CustomParts, IdentifiedCaller, KeyPartReader, Lookups,
    NotLookedUp, PartValue, Token, address,
};
use crate::RequestHead;
use crate::attempt::Attempt;
use crate::matching::Match;
use crate::policy::{KeyPart, Policy, PolicyError, Rule, Settings};

/// Reads the claims of one type, if the request has them.
pub(crate) type ClaimsReader = fn(&http::Extensions, &WantedClaims) -> Option<Arc<Caller>>;

/// What the app has supplied in code. It outlives each policy.
pub(crate) struct IdentitySources {
    pub(crate) claims: Vec<ClaimsReader>,
    pub(crate) resolvers: Vec<Lookups>,
    pub(crate) custom: CustomParts,
    pub(crate) verify_tokens: bool,
    #[cfg_attr(not(feature = "jwt"), expect(dead_code))]
    pub(crate) clock: Arc<dyn Clock>,
}

/// Identifies callers under one policy.
pub(crate) struct Identifier {
    settings: Arc<Settings>,
    pub(crate) sources: Arc<IdentitySources>,
    wanted: Arc<WantedClaims>,
    /// For each rule, whether the address can matter to it even when the user is known.
    needs_address: Vec<bool>,
    #[cfg(feature = "jwt")]
    verifier: Option<Verifier>,
}

impl Identifier {
    /// Takes over the keys of `previous` where they come from the same URL.
    #[cfg_attr(not(feature = "jwt"), expect(unused_variables))]
    pub(crate) fn new(
        policy: &Policy,
        sources: Arc<IdentitySources>,
        previous: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        let jwt = policy.settings.identity.jwt.as_ref().filter(|_| sources.verify_tokens);
        #[cfg(not(feature = "jwt"))]
        if jwt.is_some() {
            let fix =
                "token verification is not compiled in; turn on the `jwt` feature of tower-weir";
            return Err(policy.origin.locate(crate::policy::Problem::new("identity.jwt", fix)));
        }
        let parts = policy.rules().iter().flat_map(|rule| &rule.key);
        let parts = parts.chain(sources.resolvers.iter().map(Lookups::part));
        let wanted = Arc::new(WantedClaims::new(&policy.settings.identity, parts));
        #[cfg(feature = "jwt")]
        let verifier = jwt.map(|jwt| {
            let previous = previous.and_then(|old| old.verifier.as_ref());
            Verifier::new(jwt, &policy.origin, wanted.clone(), &sources.clock, previous)
        });
        let for_all = !sources.resolvers.is_empty() || !policy.settings.bypass.ips.is_empty();
        let needs_address = |rule: &Rule| {
            let is_user = |part: &KeyPart| matches!(part, KeyPart::Actor | KeyPart::User);
            for_all || !rule.key.iter().all(|part| is_user(part) || *part == KeyPart::Global)
        };
        Ok(Self {
            needs_address: policy.rules().iter().map(needs_address).collect(),
            settings: policy.settings.clone(),
            wanted,
            #[cfg(feature = "jwt")]
            verifier: verifier.transpose()?,
            sources,
        })
    }

    /// The caller, if that takes no waiting.
    #[inline]
    pub(crate) fn try_identify(
        &self,
        attempt: &Attempt<'_>,
        matches: &[Match],
    ) -> Option<IdentifiedCaller> {
        let credentials = self.credentials(attempt);
        if let Credentials::Token(Token::AwaitingKeys(_)) = credentials {
            return None;
        }
        let has_user = matches!(&credentials,
            Credentials::Claims(it) | Credentials::Token(Token::Verified(it)) if it.user.is_some());
        let needs_address =
            !has_user || matches.iter().any(|found| self.needs_address[found.rule as usize]);
        let ip = if needs_address { self.address(attempt) } else { None };
        let mut caller = self.before_lookups(attempt, credentials, ip);
        for resolver in &self.sources.resolvers {
            match self.look_up(resolver, attempt, matches, &caller) {
                Lookup::Done(answer) => caller = with_answer(caller, answer),
                Lookup::Pending(_) => return None,
            }
        }
        Some(caller)
    }

    /// The caller, as far as can be known by the deadline.
    pub(crate) async fn identify(
        &self,
        attempt: &Attempt<'_>,
        matches: &[Match],
        deadline: Instant,
    ) -> IdentifiedCaller {
        let mut credentials = self.credentials(attempt);
        if let Credentials::Token(Token::AwaitingKeys(fetch)) = &mut credentials {
            let _ = timeout_at(deadline, fetch.changed()).await;
            credentials = self.credentials(attempt);
        }
        let mut caller = self.before_lookups(attempt, credentials, self.address(attempt));
        for resolver in &self.sources.resolvers {
            let lookup = self.look_up(resolver, attempt, matches, &caller);
            caller = with_answer(caller, resolver.finish(lookup, deadline).await);
        }
        caller
    }

    #[inline]
    pub(crate) fn credentials(&self, attempt: &Attempt<'_>) -> Credentials {
        let Some(head) = &attempt.head else { return Credentials::None };
        let claims = match head.extensions().get() {
            Some(Claims(claims)) => self.wanted.read(&**claims),
            None => {
                self.sources.claims.iter().find_map(|read| read(head.extensions(), &self.wanted))
            }
        };
        match claims {
            Some(caller) => Credentials::Claims(caller),
            None => self.token(head).map_or(Credentials::None, Credentials::Token),
        }
    }

    #[inline]
    pub(crate) fn address(&self, attempt: &Attempt<'_>) -> Option<IpAddr> {
        let head = attempt.head.as_ref()?;
        address::find(&self.settings.client_ip, head.peer(), head.headers()).0
    }

    #[inline]
    fn before_lookups(
        &self,
        attempt: &Attempt<'_>,
        credentials: Credentials,
        ip: Option<IpAddr>,
    ) -> IdentifiedCaller {
        let is_disputed = matches!(credentials, Credentials::Token(Token::Disputed));
        let not_looked_up = is_disputed.then_some(NotLookedUp::SeveralValues);
        let (known, lookup_failed) = match credentials {
            Credentials::Claims(caller) | Credentials::Token(Token::Verified(caller)) => {
                (Some(caller), false)
            }
            Credentials::Token(Token::NoKeys) => (None, true),
            Credentials::Token(Token::AwaitingKeys(_)) => (None, !self.has_keys()),
            Credentials::None | Credentials::Token(_) => (None, false),
        };
        let caller = IdentifiedCaller { known, ip, lookup_failed, not_looked_up };
        match attempt.caller {
            Some(given) => caller.overlaid(given.clone()),
            None => caller,
        }
    }

    fn look_up(
        &self,
        resolver: &Lookups,
        attempt: &Attempt<'_>,
        matches: &[Match],
        caller: &IdentifiedCaller,
    ) -> Lookup {
        let reader = KeyPartReader { attempt, caller, custom: &self.sources.custom, matched: None };
        let part = resolver.part();
        let (KeyPart::Param(name) | KeyPart::Pair(name)) = part else {
            return resolver.look_up(reader.value(part), caller.ip);
        };
        // Before routing, only the rules' patterns can say where a path parameter is.
        let patterns = matches.iter().filter_map(|found| found.pattern(&self.settings.rules));
        let values = patterns
            .filter(|(pattern, _)| pattern.param(name).is_some())
            .map(|matched| KeyPartReader { matched: Some(matched), ..reader }.value(part));
        let value =
            values.reduce(|value, other| if value == other { value } else { PartValue::Disputed });
        resolver.look_up(value.unwrap_or_else(|| reader.value(part)), caller.ip)
    }

    #[cfg(feature = "jwt")]
    #[inline]
    fn token(&self, head: &RequestHead<'_>) -> Option<Token> {
        self.verifier.as_ref()?.verify_request(head.headers())
    }

    #[cfg(not(feature = "jwt"))]
    fn token(&self, _: &RequestHead<'_>) -> Option<Token> {
        None
    }

    pub(crate) fn verifies_tokens(&self) -> bool {
        self.settings.identity.jwt.is_some()
    }

    fn has_keys(&self) -> bool {
        #[cfg(feature = "jwt")]
        if let Some(verifier) = &self.verifier {
            return verifier.has_keys();
        }
        true
    }
}

fn with_answer(caller: IdentifiedCaller, answer: Answer) -> IdentifiedCaller {
    match answer {
        Answer::Known(newer) => caller.overlaid(newer),
        Answer::Unknown => caller,
        Answer::Unasked(why) => {
            IdentifiedCaller { not_looked_up: caller.not_looked_up.max(Some(why)), ..caller }
        }
        Answer::Failed => IdentifiedCaller { lookup_failed: true, ..caller },
    }
}
