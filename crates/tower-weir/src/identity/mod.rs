//! The second step: who is asking.
//!
//! The address comes from the connection and its proxies. The rest comes from claims, which the
//! app's auth layer left or a bearer token holds, and then from each resolver in turn.

pub(crate) mod address;
mod caller;
mod claims;
mod dotted;
mod facts;
#[cfg(feature = "jwt")]
mod jwt;
mod lookups;
mod resolver;

use std::net::IpAddr;
use std::sync::Arc;

pub use caller::Caller;
pub use claims::Claims;
pub(crate) use dotted::Dotted;
pub(crate) use facts::{CustomParts, Doubt, Facts, Found, Input, Who};
pub(crate) use lookups::Lookups;
use lookups::{Answer, Lookup};
pub use resolver::Resolver;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tower_weir_core::Clock;

use crate::RequestHead;
use crate::policy::{KeyPart, Policy, PolicyError, Settings};

pub(crate) type ClaimsReader = Box<dyn Fn(&http::Extensions) -> Option<Claims> + Send + Sync>;

/// What the app has supplied in code. It outlives each policy.
pub(crate) struct Sources {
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
    pub(crate) sources: Arc<Sources>,
    /// Whether a request without [`Claims`] can be known only by its address.
    has_only_claims: bool,
    #[cfg(feature = "jwt")]
    verifier: Option<jwt::Verifier>,
}

/// What a request's claims or token say.
pub(crate) enum Credentials {
    None,
    Claims(Arc<Caller>),
    Token(Token),
}

#[cfg_attr(not(feature = "jwt"), expect(dead_code))]
pub(crate) enum Token {
    Verified(Arc<Caller>),
    Rejected(&'static str),
    /// Its key is unknown, and the keys are being fetched. The sender is dropped when that ends.
    AwaitingKeys(watch::Receiver<()>),
    /// No keys could ever be fetched, so it cannot be judged.
    NoKeys,
}

impl Identifier {
    /// Takes over the keys of `previous` where they come from the same URL.
    #[cfg_attr(not(feature = "jwt"), expect(unused_variables))]
    pub(crate) fn new(
        policy: &Policy,
        sources: Arc<Sources>,
        previous: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        let jwt = policy.settings.identity.jwt.as_ref().filter(|_| sources.verify_tokens);
        #[cfg(not(feature = "jwt"))]
        if jwt.is_some() {
            let fix =
                "token verification is not compiled in; turn on the `jwt` feature of tower-weir";
            return Err(policy.origin.locate(crate::policy::Problem::new("identity.jwt", fix)));
        }
        Ok(Self {
            settings: policy.settings.clone(),
            has_only_claims: jwt.is_none()
                && sources.claims.is_empty()
                && sources.resolvers.is_empty(),
            #[cfg(feature = "jwt")]
            verifier: jwt
                .map(|jwt| {
                    jwt::Verifier::new(
                        jwt,
                        policy,
                        &sources.clock,
                        previous.and_then(|old| old.verifier.as_ref()),
                    )
                })
                .transpose()?,
            sources,
        })
    }

    /// The caller, if that takes no waiting.
    #[inline(always)]
    pub(crate) fn try_identify(&self, input: &Input<'_>) -> Option<Who> {
        match &input.head {
            Some(head) if input.caller.is_none() && self.is_anonymous(head) => {
                Some(Who { ip: self.address(head), ..Who::default() })
            }
            _ => self.try_every_source(input),
        }
    }

    /// Whether it is plain that only the caller's address can be known.
    #[inline(always)]
    pub(crate) fn is_anonymous(&self, head: &RequestHead<'_>) -> bool {
        self.has_only_claims && head.extensions().get::<Claims>().is_none()
    }

    #[inline(always)]
    fn address(&self, head: &RequestHead<'_>) -> Option<IpAddr> {
        address::find(&self.settings.client_ip, head.peer(), head.headers()).0
    }

    fn try_every_source(&self, input: &Input<'_>) -> Option<Who> {
        let credentials = self.credentials(input);
        if let Credentials::Token(Token::AwaitingKeys(_)) = credentials {
            return None;
        }
        let mut who = self.unresolved(input, credentials);
        for resolver in &self.sources.resolvers {
            match self.look_up(resolver, input, &who) {
                Lookup::Done(answer) => who.learn(answer),
                Lookup::Pending(_) => return None,
            }
        }
        Some(who)
    }

    /// The caller, as far as can be known by the deadline.
    pub(crate) async fn identify(&self, input: &Input<'_>, deadline: Instant) -> Who {
        let mut credentials = self.credentials(input);
        if let Credentials::Token(Token::AwaitingKeys(fetch)) = &mut credentials {
            let _ = timeout_at(deadline, fetch.changed()).await;
            credentials = self.credentials(input);
        }
        let mut who = self.unresolved(input, credentials);
        for resolver in &self.sources.resolvers {
            let lookup = self.look_up(resolver, input, &who);
            who.learn(resolver.finish(lookup, deadline).await);
        }
        who
    }

    fn look_up(&self, resolver: &Lookups, input: &Input<'_>, who: &Who) -> Lookup {
        let (facts, part) = (self.facts(input, who), resolver.part());
        let (KeyPart::Param(name) | KeyPart::Pair(name)) = part else {
            return resolver.look_up(facts.value(part), who.ip);
        };
        // Before routing, only the rules' patterns can say where a path parameter is.
        let patterns = input.matches.iter().filter_map(|found| found.pattern(&self.settings.rules));
        let values = patterns
            .filter(|(pattern, _)| pattern.param(name).is_some())
            .map(|matched| Facts { matched: Some(matched), ..facts }.value(part));
        let value =
            values.reduce(|value, other| if value == other { value } else { Found::Ambiguous });
        resolver.look_up(value.unwrap_or_else(|| facts.value(part)), who.ip)
    }

    #[inline]
    pub(crate) fn facts<'a>(&'a self, input: &'a Input<'a>, who: &'a Who) -> Facts<'a> {
        Facts { input, who, custom: &self.sources.custom, matched: None }
    }

    #[inline]
    pub(crate) fn credentials(&self, input: &Input<'_>) -> Credentials {
        let Some(head) = &input.head else { return Credentials::None };
        let own_type = || self.sources.claims.iter().find_map(|read| read(head.extensions()));
        match head.extensions().get::<Claims>().cloned().or_else(own_type) {
            Some(claims) => {
                Credentials::Claims(Arc::new(claims.into_caller(&self.settings.identity)))
            }
            None => self.token(head).map_or(Credentials::None, Credentials::Token),
        }
    }

    #[cfg(feature = "jwt")]
    #[inline]
    fn token(&self, head: &RequestHead<'_>) -> Option<Token> {
        self.verifier.as_ref()?.verify_bearer(head.headers())
    }

    #[cfg(not(feature = "jwt"))]
    fn token(&self, _: &RequestHead<'_>) -> Option<Token> {
        None
    }

    #[inline]
    fn unresolved(&self, input: &Input<'_>, credentials: Credentials) -> Who {
        let ip = input.head.and_then(|head| self.address(&head));
        let mut who = Who { ip, ..Who::default() };
        match credentials {
            Credentials::Claims(caller) | Credentials::Token(Token::Verified(caller)) => {
                who.caller = Some(caller)
            }
            Credentials::None | Credentials::Token(Token::Rejected(_)) => {}
            Credentials::Token(Token::NoKeys) => who.incomplete = true,
            Credentials::Token(Token::AwaitingKeys(_)) => who.incomplete = !self.has_keys(),
        }
        if let Some(caller) = input.caller {
            who.learn(Answer::Known(caller.clone()));
        }
        who
    }

    fn has_keys(&self) -> bool {
        #[cfg(feature = "jwt")]
        if let Some(verifier) = &self.verifier {
            return verifier.has_keys();
        }
        true
    }
}

impl Who {
    fn learn(&mut self, answer: Answer) {
        match answer {
            Answer::Known(newer) => {
                self.ip = newer.ip.or(self.ip);
                self.caller = Some(
                    self.caller.as_ref().map(|own| Arc::new(own.overlaid(&newer))).unwrap_or(newer),
                );
            }
            Answer::Unknown => {}
            Answer::Unasked(doubt) => self.doubt = self.doubt.max(Some(doubt)),
            Answer::Failed => self.incomplete = true,
        }
    }
}
