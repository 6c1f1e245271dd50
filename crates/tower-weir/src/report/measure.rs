//! Which metrics a decision counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use tower_weir_core::{Action, Period};

use super::{Listeners, NearLimit};
use crate::decision::{RuleDecision, StoreAnswer};
use crate::identity::IdentifiedCaller;
use crate::metrics::{self, KeyTypeSeries, RuleSeries};
use crate::plan::Treatment;
use crate::{Decision, LimitStatus, Reason, Refusal};

/// One rule's series. They appear at its first request.
#[derive(Default)]
pub(super) struct RuleMeter {
    of_rule: OnceLock<Box<RuleSeries>>,
    /// As it is enforced and as a shadow, since an override can make it either for some callers.
    of_key_type: [[OnceLock<Box<KeyTypeSeries>>; 3]; 2],
    /// The second in which the units left were last sampled.
    sampled_at: AtomicU64,
}

impl RuleMeter {
    #[inline]
    pub(super) fn measure(
        &self,
        rule: &RuleDecision,
        action: Action,
        decision: &Decision,
        caller: &IdentifiedCaller,
        listeners: &Arc<Listeners>,
    ) {
        let (series, is_shadow) = (self.of_rule(rule), rule.rule().shadow);
        match (rule.objection(), rule.plan.treatment) {
            _ if action == Action::Record => {}
            (Some(Reason::StoreUnavailable), _) => {
                let reason = decision.refusal().map(Refusal::reason);
                let is_503 = reason == Some(Reason::StoreUnavailable);
                series.unavailable.count((is_503 && !is_shadow).into())
            }
            (Some(_), _) => {
                self.of_key_type(rule).throttled.count(1);
                series.floor_blocked.iter().for_each(|floor| floor.count((!is_shadow).into()));
            }
            (None, Treatment::Bypassed) => series.bypassed.count(1),
            (None, Treatment::Skipped(_)) => {}
            (None, _) if decision.is_allowed() => self.of_key_type(rule).allowed.count(1),
            (None, _) => {}
        }

        let StoreAnswer::Counted { verdict, now, .. } = &rule.answer else { return };
        let second = now.as_micros() / 1_000_000;
        if self.sampled_at.load(Relaxed) != second {
            self.sampled_at.store(second, Relaxed);
            self.sample(rule, listeners);
        }
        if verdict.usages().iter().any(|usage| usage.became_near()) {
            let near = rule.limits().filter(|limit| limit.usage().became_near());
            near.for_each(|limit| tell_near(&limit, caller, listeners));
        }
        if let Some(estimate) = &rule.estimate {
            let (caller, listeners) = (caller.clone(), listeners.clone());
            _ = estimate.on_near_limit.set(Box::new(move |it| tell_near(it, &caller, &listeners)));
        }
    }

    #[inline]
    fn of_rule(&self, decided: &RuleDecision) -> &RuleSeries {
        self.of_rule.get_or_init(|| {
            let series = RuleSeries::new(&decided.rule().name, decided.rule().floor);
            series.keep_alive();
            Box::new(series)
        })
    }

    #[inline]
    fn of_key_type(&self, decided: &RuleDecision) -> &KeyTypeSeries {
        self.of_key_type[usize::from(decided.rule().shadow)][decided.plan.key_type as usize]
            .get_or_init(|| {
                let (rule, key_type) = (decided.rule(), decided.plan.key_type_label());
                let series = KeyTypeSeries::new(&rule.name, rule.shadow, key_type);
                series.keep_alive();
                Box::new(series)
            })
    }

    #[cold]
    fn sample(&self, rule: &RuleDecision, listeners: &Listeners) {
        let series = self.of_rule(rule);
        if let Some(left) = rule.limits().map(|limit| limit.remaining()).min() {
            series.remaining.set(left as f64);
        }
        series.keep_alive();
        self.of_key_type
            .iter()
            .flatten()
            .filter_map(OnceLock::get)
            .for_each(|series| series.keep_alive());
        metrics::keep_alive(listeners.policy_is_stale.load(Relaxed));
    }
}

#[cold]
fn tell_near(limit: &LimitStatus<'_>, caller: &IdentifiedCaller, listeners: &Listeners) {
    let rule = limit.plan.rule();
    let series = RuleSeries::new(&rule.name, rule.floor);
    series.near_limit.count(1);
    // Nobody is about to be refused by a shadow rule, so nobody is warned or paged.
    if rule.shadow {
        return;
    }
    let is_quota = limit.limit().period().duration() >= Period::DAY.duration();
    series.near_quota.count(is_quota.into());
    if let Some(hook) = &listeners.on_near_limit {
        hook(NearLimit::new(limit, caller));
    }
}
