//! Plans attempts under one policy.

use std::sync::Arc;

use tower_weir_core::Action;

use super::key::{self, NamedKey};
use super::tiers::Tiers;
use super::{CompiledRule, CostFn, Plan, RulePlan, Treatment, bypass};
use crate::attempt::Attempt;
use crate::identity::{IdentifiedCaller, IdentitySources, KeyPartReader};
use crate::matching::Match;
use crate::policy::{Bypass, Rule, Settings};
use crate::store::GuardedStore;

pub(crate) struct Planner {
    settings: Arc<Settings>,
    sources: Arc<IdentitySources>,
    /// In the policy's order.
    rules: Vec<Tiers>,
    has_bypass: bool,
}

impl Planner {
    pub(crate) fn new(
        settings: &Arc<Settings>,
        sources: &Arc<IdentitySources>,
        store: &Arc<GuardedStore>,
        cost_of: impl Fn(&Rule) -> Option<CostFn>,
    ) -> Self {
        let compile = |(position, rule)| {
            let rule = CompiledRule::new(settings, position, store, cost_of(rule));
            Tiers::new(rule, settings.default_tier.as_deref())
        };
        Self {
            settings: settings.clone(),
            sources: sources.clone(),
            rules: settings.rules.iter().enumerate().map(compile).collect(),
            has_bypass: settings.bypass != Bypass::default(),
        }
    }

    pub(crate) fn rule(&self, found: Match) -> &CompiledRule {
        self.rules[found.rule as usize].rule()
    }

    #[inline]
    pub(crate) fn plan(
        &self,
        attempt: &Attempt<'_>,
        matches: &[Match],
        caller: &IdentifiedCaller,
    ) -> Plan {
        let mut plan = Plan::new();
        for found in matches {
            plan.push(self.plan_rule(attempt, *found, caller));
        }
        plan
    }

    #[inline]
    fn plan_rule(
        &self,
        attempt: &Attempt<'_>,
        found: Match,
        caller: &IdentifiedCaller,
    ) -> RulePlan {
        let tiers = &self.rules[found.rule as usize];
        let (rule, tier) = (&**tiers.rule(), tiers.limits_of(caller.known.as_deref()));
        let matched = found.pattern(&self.settings.rules);
        let reader = KeyPartReader { attempt, caller, custom: &self.sources.custom, matched };
        let NamedKey { subject, key_type, treatment, has_several_values } =
            key::name(rule, &reader);

        let is_bypassed =
            self.has_bypass && bypass::applies(&self.settings.bypass, caller, rule.written.floor);
        let lookup_failed = caller.lookup_failed && rule.needs_identity;
        let treatment = match treatment {
            // A key with several values has no subject to count locally, so it stays refused.
            _ if lookup_failed && !has_several_values && !is_bypassed => Treatment::LookupFailed,
            // Counters from before a bypass or an unlimited tier can still be cleared.
            _ if attempt.action == Action::Reset => treatment,
            _ if is_bypassed => Treatment::Bypassed,
            Treatment::Count | Treatment::CountUntilKnown if tier.limits.is_empty() => {
                Treatment::Unlimited
            }
            Treatment::CountUntilKnown if found.counted_by_address => Treatment::Skipped(0),
            _ => treatment,
        };
        let computed = || Some(rule.cost.as_ref()?(attempt.head.as_ref()?));
        let cost = attempt.cost.or_else(computed).unwrap_or(rule.written.cost);
        RulePlan { tier, subject, key_type, cost, treatment }
    }
}
