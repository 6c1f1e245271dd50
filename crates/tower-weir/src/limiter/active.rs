//! A policy made ready for requests. A reload replaces it whole.

use std::sync::Arc;

use foldhash::HashMap;

use super::Parts;
use crate::decision::Quotas;
use crate::identity::Identifier;
use crate::matching::{self, Match, Matches, Routes};
use crate::metrics::Meters;
use crate::policy::{KeyPart, PolicyError, Problem};
use crate::{Policy, RequestHead};

pub(crate) struct Active {
    pub(super) policy: Policy,
    pub(crate) parts: Arc<Parts>,
    routes: Routes,
    pub(super) identifier: Identifier,
    /// Each in the policy's order.
    pub(super) quotas: Vec<Quotas>,
    pub(super) meters: Vec<Meters>,
    /// By lower-case name.
    positions: HashMap<String, u32>,
}

impl Active {
    pub(super) fn new(
        policy: Policy,
        parts: &Arc<Parts>,
        previous: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        let rules = policy.rules();
        for (position, rule) in rules.iter().enumerate() {
            if let Some(name) = rule.key.iter().find_map(|part| unregistered(part, parts)) {
                let fix = format_args!(
                    "no function is registered for `custom:{name}`; call `LimiterBuilder::key_part({name:?}, ..)`"
                );
                return Err(policy
                    .origin
                    .locate(Problem::new(format!("rules[{position}].key"), fix)));
            }
        }
        let quotas = rules.iter().enumerate().map(|(position, rule)| {
            let cost = parts.costs.get(&rule.name.to_ascii_lowercase()).cloned();
            Quotas::new(&policy.settings, position, &parts.backend, cost)
        });
        let active = Self {
            routes: Routes::new(rules),
            identifier: Identifier::new(
                &policy,
                parts.sources.clone(),
                previous.map(|old| &old.identifier),
            )?,
            quotas: quotas.collect(),
            meters: rules.iter().map(|_| Meters::default()).collect(),
            positions: rules.iter().map(|rule| rule.name.to_ascii_lowercase()).zip(0..).collect(),
            parts: parts.clone(),
            policy,
        };
        match parts.costs.keys().find(|rule| active.position(rule).is_none()) {
            Some(rule) => Err(active.lacks(rule, "the code computes a cost for")),
            None => Ok(active),
        }
    }

    pub(super) fn position(&self, rule: &str) -> Option<u32> {
        self.positions.get(rule).or_else(|| self.positions.get(&rule.to_ascii_lowercase())).copied()
    }

    /// An error for a rule that code names and the policy lacks.
    pub(super) fn lacks(&self, rule: &str, role: &str) -> PolicyError {
        let fix = format_args!(
            "there is no rule named {rule:?}, which {role}; add it, or change the code"
        );
        self.policy.origin.locate(Problem::new("rules", fix))
    }

    /// The rules for a request at a layer: all that match, or the one the layer is attached to.
    #[inline]
    pub(crate) fn select(&self, head: &RequestHead<'_>, attached: Option<&str>) -> Matches {
        let Some(name) = attached else { return self.routes.matches(self.policy.rules(), head) };
        let applies = |found: &Match| {
            found.by.is_some()
                || self.policy.rules()[found.rule as usize].floor
                || !matching::is_preflight(head)
        };
        self.named(name, Some(head)).filter(applies).into_iter().collect()
    }

    pub(super) fn named(&self, rule: &str, head: Option<&RequestHead<'_>>) -> Option<Match> {
        Some(self.routes.named(self.policy.rules(), self.position(rule)?, head))
    }
}

pub(super) fn unregistered<'a>(part: &'a KeyPart, parts: &Parts) -> Option<&'a str> {
    match part {
        KeyPart::Custom(name) if !parts.sources.custom.contains_key(name) => Some(name),
        _ => None,
    }
}
