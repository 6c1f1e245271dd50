//! Plans attempts under one policy.

use std::sync::Arc;

use tower_weir_core::{Action, Place};

use super::controls::{Controls, InForce};
use super::key::{self, KeyReading};
use super::rule_plan::Particulars;
use super::tiers::{TierLimits, Tiers};
use super::{CompiledRule, CostFn, Plan, RulePlan, Subject, Treatment, bypass};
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
    /// `None` if the store keeps no overrides or blocks.
    pub(crate) controls: Option<Controls>,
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
            controls: store.controls(&settings.namespace).map(|it| Controls::new(it, settings)),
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
        let mut plan = Plan::with_capacity(matches.len());
        let controls = self.controls.as_ref().and_then(|controls| controls.in_force(&self.rules));
        for found in matches {
            plan.push(self.plan_rule(attempt, *found, caller, controls.as_ref()));
        }
        if let Some(controls) = &controls {
            controls.heed_blocks(&mut plan, attempt, caller);
        }
        plan
    }

    /// For an attempt that has been planned and now waits: a function that plans it again whenever
    /// the overrides and blocks have changed.
    pub(crate) fn on_change<'a>(
        &'a self,
        attempt: &'a Attempt<'_>,
        matches: &'a [Match],
        caller: &'a IdentifiedCaller,
    ) -> impl FnMut() -> Option<Plan> + Send + 'a {
        let revision = || self.controls.as_ref().map_or(0, Controls::revision);
        // A list that is not empty may have changed since the plan was made.
        let mut known = Some(revision()).filter(|revision| *revision == 0);
        move || {
            let latest = revision();
            (known.replace(latest) != Some(latest)).then(|| self.plan(attempt, matches, caller))
        }
    }

    #[inline]
    fn plan_rule(
        &self,
        attempt: &Attempt<'_>,
        found: Match,
        caller: &IdentifiedCaller,
        controls: Option<&InForce<'_>>,
    ) -> RulePlan {
        let tiers = &self.rules[found.rule as usize];
        let (rule, known) = (&**tiers.rule(), caller.known.as_deref());
        let matched = found.pattern(&self.settings.rules);
        let reader = KeyPartReader { attempt, caller, custom: &self.sources.custom, matched };
        let mut subject = Subject::new();
        let KeyReading { key_type, treatment, is_firm } = key::read(rule, &reader, &mut subject);
        let (tier, overridden_by) =
            match controls.and_then(|it| it.limits(rule.position, &subject, known)) {
                Some((tier, by)) => (tier, (attempt.action == Action::Peek).then_some(by)),
                None => (tiers.limits_of(known), None),
            };

        let is_bypassed =
            self.has_bypass && bypass::applies(&self.settings.bypass, caller, rule.written.floor);
        let lookup_failed = caller.lookup_failed && rule.needs_identity;
        let treatment = match treatment {
            _ if lookup_failed && !is_firm && !is_bypassed => Treatment::LookupFailed,
            // Counters from before a bypass or an unlimited tier can still be cleared.
            _ if attempt.action == Action::Reset => treatment,
            _ if is_bypassed => Treatment::Bypassed,
            Treatment::Count | Treatment::CountUntilKnown if tier.limits.is_empty() => {
                Treatment::Unlimited
            }
            // The address has paid already, and the key still lacks the caller.
            Treatment::CountUntilKnown if found.counted_by_address => Treatment::Skipped(0),
            _ => treatment,
        };
        let computed = || Some(rule.cost.as_ref()?(attempt.head.as_ref()?));
        let cost = attempt.cost.or_else(computed).unwrap_or(rule.written.cost);
        let is_counted = matches!(
            treatment,
            Treatment::Count | Treatment::CountUntilKnown | Treatment::LookupFailed
        );
        let mut particulars =
            particulars(&tier, caller, is_counted && attempt.action == Action::Charge);
        if let Some(control) = overridden_by {
            particulars.get_or_insert_default().overridden_by = Some(control.clone());
        }
        RulePlan { tier, subject, key_type, cost, treatment, particulars }
    }
}

#[inline]
fn particulars(
    tier: &TierLimits,
    caller: &IdentifiedCaller,
    is_charge: bool,
) -> Option<Box<Particulars>> {
    let known = caller.known.as_ref().filter(|_| tier.follows_callers_calendar);
    let time_zone = known.and_then(|known| known.time_zone.clone());
    let billing_day = known.and_then(|known| known.billing_day);
    let place = (tier.has_places && is_charge).then(Place::new);
    let has_any = time_zone.is_some() || billing_day.is_some() || place.is_some();
    has_any
        .then(|| Box::new(Particulars { time_zone, billing_day, place, ..Particulars::default() }))
}
