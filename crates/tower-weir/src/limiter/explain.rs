//! What a request would meet, and why.

use std::fmt;
use std::net::IpAddr;

use http::header::AUTHORIZATION;
use serde::Serialize;
use tokio::time::Instant;
use tower_weir_core::{Action, Algorithm, Limit, Period};

use super::Limiter;
use crate::RequestHead;
use crate::attempt::Attempt;
use crate::control::Control;
use crate::identity::address::{self, Source};
use crate::identity::{Credentials, IdentifiedCaller, Token};
use crate::matching::Match;
use crate::plan::{RulePlan, Treatment};
use crate::policy::{Pattern, Rule, Settings};

/// Which rules, identity, tier, keys and limits a request gets, and why.
///
/// Print it for people, or serialize it for programs. The wording may change; field names stay.
#[derive(Clone, Debug, Serialize)]
pub struct Explanation {
    ip: Option<IpAddr>,
    ip_source: &'static str,
    identity: String,
    user: Option<String>,
    client: Option<String>,
    org: Option<String>,
    tier: Option<String>,
    roles: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    block: Option<Control>,
    rules: Vec<Applied>,
    passed_over: Vec<PassedOver>,
}

#[derive(Clone, Debug, Serialize)]
struct Applied {
    rule: String,
    pattern: Option<String>,
    /// `counted`, `unlimited`, `bypassed`, `skipped`, `identity_missing`, `lookup_failed` or `blocked`.
    outcome: &'static str,
    why: String,
    key_type: String,
    subject: Option<String>,
    tier: Option<String>,
    limits: Vec<String>,
    cost: u64,
    /// Whether the cost is an estimate.
    estimate: bool,
    max_wait_ms: Option<u128>,
    shadow: bool,
    floor: bool,
    lease: bool,
    #[serde(rename = "override", skip_serializing_if = "Option::is_none")]
    overridden_by: Option<Control>,
}

/// A rule whose path fits, or that has none, and that does not apply.
#[derive(Clone, Debug, Serialize)]
struct PassedOver {
    rule: String,
    why: String,
}

impl Limiter {
    /// Takes a request through matching, identity and planning as [`layer`](Self::layer) would,
    /// with the overrides and blocks in force, and reads no counter.
    pub async fn explain<'a>(&self, request: impl Into<RequestHead<'a>>) -> Explanation {
        let (policy, head) = (self.0.policy.get(), request.into());
        let (matches, settings) = (policy.matches(&head, None), &policy.policy.settings);
        let attempt = Attempt::of_request(Action::Peek, head);
        let deadline = Instant::now() + settings.store_timeout * 20;
        policy.catch_up().await;
        let caller = policy.identifier.identify(&attempt, &matches, deadline).await;
        let plan = policy.planner.plan(&attempt, &matches, &caller);

        let unmatched = (0..)
            .zip(&settings.rules)
            .filter(|(position, _)| matches.iter().all(|found| found.rule != *position));
        let roles = caller.known.iter().flat_map(|known| &known.roles);
        Explanation {
            ip: caller.ip,
            ip_source: match address::find(&settings.client_ip, head.peer(), head.headers()) {
                (None, _) => "there is no peer address, so such requests share one counter",
                (_, Source::Header) => {
                    "from the forwarding header, since the peer is a trusted proxy"
                }
                (_, Source::Peer) => {
                    "the peer, since the forwarding header is absent or has no usable entry"
                }
                (_, Source::UntrustedPeer) => "the peer, which is not a trusted proxy",
            },
            identity: identity_source(policy.identifier.credentials(&attempt), &head, settings),
            block: plan.iter().find_map(RulePlan::block).map(|block| (*block.control).clone()),
            rules: matches
                .iter()
                .zip(&plan)
                .map(|(found, plan)| Applied::new(found, plan, &caller))
                .collect(),
            passed_over: unmatched.filter_map(|(_, rule)| PassedOver::new(rule, &head)).collect(),
            user: caller.user().map(str::to_owned),
            client: caller.client().map(str::to_owned),
            org: caller.org().map(str::to_owned),
            tier: caller.tier().map(str::to_owned),
            roles: roles.map(ToString::to_string).collect(),
        }
    }
}

fn identity_source(found: Credentials, head: &RequestHead<'_>, settings: &Settings) -> String {
    let text = match found {
        Credentials::None if !head.headers().contains_key(AUTHORIZATION) => {
            "no claims, and no token that the policy verifies"
        }
        Credentials::None if settings.identity.jwt.is_none() => {
            "no claims, and the policy has no `identity.jwt` to verify a token with"
        }
        Credentials::None => "no claims, and `Authorization` is not `Bearer`, a space and a token",
        Credentials::Claims(caller) | Credentials::Token(Token::Verified(caller))
            if caller.user.is_none() && caller.client.is_none() =>
        {
            "the claims name no user or client; say which claim does with `identity.user`"
        }
        Credentials::Claims(_) => "from claims that the auth layer left",
        Credentials::Token(Token::Verified(_)) => "from a verified token",
        Credentials::Token(Token::Rejected(why) | Token::Misaddressed(why)) => {
            return format!("the token gives none: {why}");
        }
        Credentials::Token(Token::Disputed) => "none: the token's cookie has two values",
        Credentials::Token(_) => "the token gives none: its keys cannot be fetched",
    };
    text.to_owned()
}

impl Applied {
    fn new(found: &Match, plan: &RulePlan, caller: &IdentifiedCaller) -> Self {
        let (rule, known) = (plan.rule(), caller.known.as_deref());
        let own_limits = known.is_some_and(|known| known.own_limits(&rule.name).is_some());
        let is_own =
            |tier: &str| known.is_some_and(|known| known.tiers.iter().any(|own| own == tier));
        let source = match (plan.tier.name.as_deref(), caller.tier()) {
            _ if plan.overridden_by().is_some_and(|by| !by.shadow) => "an override",
            _ if own_limits => "the caller's own limits",
            (Some(applied), _) if is_own(applied) => "the caller's tier",
            (Some(_), Some(_)) => "the default tier, since the caller's is not listed",
            (Some(_), None) => "the default tier, since the caller has none",
            (None, _) => "the rule's `limit`",
        };
        let refuses = if rule.shadow { "would refuse" } else { "refuses" };
        let (outcome, why) = match plan.treatment {
            _ if plan.block().is_some() => ("blocked", "as under a ban".into()),
            Treatment::Blocked => ("blocked", "so nothing is counted".into()),
            Treatment::Count | Treatment::CountUntilKnown => {
                ("counted", format!("against {source}"))
            }
            Treatment::Unlimited => ("unlimited", format!("by {source}")),
            Treatment::Bypassed => ("bypassed", "the caller is in `bypass`".into()),
            Treatment::Skipped(part) => (
                "skipped",
                format!("there is no `{}`, and `on_missing` is skip", rule.key[usize::from(part)]),
            ),
            Treatment::Missing(part) if rule.key[usize::from(part)].is_in_body() => (
                "identity_missing",
                format!(
                    "there is no single `{}`, so the rule {refuses}; the body must be well-formed JSON \
                     or a form, as its `Content-Type` says, not compressed, with one value there",
                    rule.key[usize::from(part)]
                ),
            ),
            Treatment::Missing(part) => (
                "identity_missing",
                format!(
                    "there is no single `{}`, so the rule {refuses}",
                    rule.key[usize::from(part)]
                ),
            ),
            Treatment::LookupFailed => ("lookup_failed", "`on_store_error` decides".into()),
        };
        let describe = |limit: &Limit| match limit.algorithm() {
            Algorithm::TokenBucket => format!("{limit} (token-bucket, burst {})", limit.capacity()),
            Algorithm::InFlight => limit.to_string(),
            Algorithm::Calendar => {
                let entry = plan.entry();
                let zone = entry.time_zone().map(|zone| format!(", {zone}"));
                let day = entry.billing_day().filter(|_| limit.period() == Period::MONTH);
                let day = day.map(|day| format!(", from day {day}"));
                format!("{limit} (calendar{}{})", zone.unwrap_or_default(), day.unwrap_or_default())
            }
            algorithm => format!("{limit} ({algorithm})"),
        };
        Self {
            rule: rule.name.clone(),
            pattern: found.by.map(|by| rule.matches[usize::from(by.position)].to_string()),
            outcome,
            why,
            key_type: plan.key_type_label().to_owned(),
            subject: plan.subject.name().map(str::to_owned),
            tier: plan.tier.name.clone(),
            limits: plan.tier.limits.iter().map(describe).collect(),
            cost: plan.cost,
            estimate: rule.is_estimated,
            max_wait_ms: rule.max_wait.map(|wait| wait.as_millis()),
            shadow: rule.shadow,
            floor: rule.floor,
            lease: rule.lease,
            overridden_by: plan.overridden_by().cloned(),
        }
    }
}

impl PassedOver {
    fn new(rule: &Rule, head: &RequestHead<'_>) -> Option<Self> {
        let (request, any_method) = (
            Pattern::of_route(Some(head.routed_method().clone()), head.path()),
            Pattern::of_route(None, head.path()),
        );
        let matched = rule.matches.iter().any(|pattern| pattern.covers(&request));
        let why = match rule.except.iter().find(|except| except.covers(&request)) {
            _ if rule.matches.is_empty() => {
                "it has no `match`, so it applies only where code attaches or calls it".into()
            }
            Some(except) if matched => format!("`except` takes out `{except}`"),
            None if matched && crate::matching::is_preflight(head) => {
                "a CORS preflight is not counted".into()
            }
            _ => format!(
                "`{}` is for another method",
                rule.matches
                    .iter()
                    .find(|pattern| pattern.path != "*" && pattern.overlaps(&any_method))?
            ),
        };
        Some(Self { rule: rule.name.clone(), why })
    }
}

/// Claims are a caller's text, so they are quoted and escaped.
impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "address   {}: {}",
            self.ip.map_or("unknown".into(), |ip| ip.to_string()),
            self.ip_source
        )?;
        writeln!(f, "identity  {}", self.identity)?;
        let names = [
            ("user", &self.user),
            ("client", &self.client),
            ("org", &self.org),
            ("tier", &self.tier),
        ];
        for (name, value) in
            names.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)))
        {
            writeln!(f, "  {name:<8}{value:?}")?;
        }
        if !self.roles.is_empty() {
            writeln!(f, "  roles   {:?}", self.roles)?;
        }
        self.block.iter().try_for_each(|block| writeln!(f, "block     {block}"))?;
        if self.rules.is_empty() {
            writeln!(f, "\nno rule matches, so the request is not limited")?;
        }
        for rule in &self.rules {
            let marks =
                [(rule.shadow, " (shadow)"), (rule.floor, " (floor)"), (rule.lease, " (leased)")]
                    .map(|(is, mark)| if is { mark } else { "" })
                    .concat();
            writeln!(f, "\nrule {}{marks}: {}, {}", rule.rule, rule.outcome, rule.why)?;
            let limits = Some(rule.limits.join(", ")).filter(|limits| !limits.is_empty());
            let cost = match rule.estimate {
                true => Some(format!("{}, an estimate", rule.cost)),
                false => (rule.cost != 1).then(|| rule.cost.to_string()),
            };
            let wait = rule.max_wait_ms.map(|millis| format!("up to {millis} ms"));
            for (name, value) in [
                ("match", &rule.pattern),
                ("subject", &rule.subject),
                ("tier", &rule.tier),
                ("limits", &limits),
                ("cost", &cost),
                ("waits", &wait),
                ("because", &rule.overridden_by.as_ref().map(Control::to_string)),
            ] {
                value.iter().try_for_each(|value| writeln!(f, "  {name:<8}{value}"))?;
            }
        }
        if !self.passed_over.is_empty() {
            writeln!(f, "\npassed over")?;
        }
        self.passed_over.iter().try_for_each(|rule| writeln!(f, "  {}: {}", rule.rule, rule.why))
    }
}
