//! A policy made ready for requests. A reload replaces it whole.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tower_weir_core::Scope;

use super::Wiring;
use crate::identity::Identifier;
use crate::matching::{self, Match, Matches, Routes};
use crate::plan::{Planner, Treatment};
use crate::policy::{KeyPart, PolicyError, Problem, Rule};
use crate::report::Reporter;
use crate::{Decision, Policy, RequestHead};

/// What each step has worked out from one policy.
pub(crate) struct CompiledPolicy {
    pub(super) policy: Policy,
    pub(crate) wiring: Arc<Wiring>,
    routes: Routes,
    /// For each rule, whether it or a resolver that it depends on reads the request's body.
    reads_body: Vec<bool>,
    pub(super) identifier: Identifier,
    pub(super) planner: Planner,
    pub(crate) reporter: Reporter,
    /// Each rule's position in the policy, by its lower-case name.
    positions: HashMap<String, u32>,
}

impl CompiledPolicy {
    pub(super) fn new(
        policy: Policy,
        wiring: &Arc<Wiring>,
        previous: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        let (settings, rules) = (&policy.settings, policy.rules());
        for (position, _) in rules.iter().enumerate().filter(|(_, rule)| !rule.matches.is_empty()) {
            wiring.check_custom_parts(&policy, position)?;
        }
        super::needs::check(&policy, &wiring.store.shared)?;
        let resolves_body = wiring.sources.resolvers.iter().any(|it| it.part().is_in_body());
        let reads_body = |rule: &Rule| {
            let needs_identity =
                !rule.tiers.is_empty() || rule.key.iter().any(KeyPart::is_identity);
            rule.key.iter().any(KeyPart::is_in_body) || resolves_body && needs_identity
        };
        let cost_of = |rule: &Rule| wiring.costs.get(&rule.name.to_ascii_lowercase()).cloned();
        let (sources, old_identifier) = (&wiring.sources, previous.map(|old| &old.identifier));
        let compiled = Self {
            routes: Routes::new(rules),
            reads_body: rules.iter().map(reads_body).collect(),
            identifier: Identifier::new(&policy, sources.clone(), old_identifier)?,
            planner: Planner::new(settings, sources, &wiring.store, cost_of),
            reporter: Reporter::new(settings, &wiring.listeners, previous.map(|old| &old.reporter)),
            positions: rules.iter().map(|rule| rule.name.to_ascii_lowercase()).zip(0..).collect(),
            wiring: wiring.clone(),
            policy,
        };
        match wiring.costs.keys().find(|rule| compiled.position(rule).is_none()) {
            Some(rule) => Err(compiled.lacks(rule, "the code computes a cost for")),
            None => Ok(compiled),
        }
    }

    #[inline]
    pub(super) fn store_timeout(&self) -> Duration {
        self.policy.settings.store_timeout
    }

    /// Tells the store which rules are leased, once the policy is sure to come into force.
    pub(super) fn start_leasing(&self) {
        let leased = self.policy.rules().iter().filter(|rule| rule.lease);
        let scopes = leased.map(|rule| Scope::new(&self.policy.settings.namespace, &rule.name));
        self.wiring.store.shared.lease_for(scopes, self.store_timeout());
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
    pub(crate) fn matches(&self, head: &RequestHead<'_>, attached: Option<&str>) -> Matches {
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

    #[inline]
    pub(crate) fn needs_body(&self, matches: &[Match]) -> bool {
        matches.iter().any(|found| self.reads_body[found.rule as usize])
    }

    /// Takes out the rules that layers further out have dealt with, so that each is charged once.
    pub(crate) fn not_met_in(&self, outer: &Decision, matches: &[Match]) -> Matches {
        let still_open = |found: &Match| {
            let rule = self.planner.rule(*found);
            let plans =
                || outer.all_rules().map(|it| &it.plan).filter(|it| it.compiled().is_same(rule));
            let counted_by_address = plans().any(|it| it.treatment == Treatment::CountUntilKnown);
            (!plans().any(|plan| plan.is_final())).then_some(Match { counted_by_address, ..*found })
        };
        matches.iter().filter_map(still_open).collect()
    }
}
