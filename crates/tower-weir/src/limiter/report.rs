//! The last step: metrics, the near-limit hook and audit events.

use tower_weir_core::{Action, Period};

use super::{Active, NearLimit};
use crate::audit::Denial;
use crate::decision::{Item, Standing};
use crate::identity::{Input, Who};
use crate::metrics::RuleMeters;
use crate::{BoxFuture, Decision, LimitStatus, Reason, Refusal};

impl Active {
    /// Returns the wait for an event that must be stored before the response.
    pub(super) fn report<'a>(
        &'a self,
        input: &Input<'a>,
        who: &'a Who,
        action: Action,
        decision: &'a Decision,
    ) -> Option<BoxFuture<'a, ()>> {
        self.measure(who, action, decision);
        let auditor = self.parts.auditor.as_ref().filter(|_| action == Action::Charge)?;
        let (head, objectors) =
            (input.head, || decision.own_items().filter(|item| item.objection().is_some()));

        // A failed store is no finding about a shadow rule.
        for item in objectors()
            .filter(|item| item.rule().shadow && item.objection() != Some(Reason::StoreUnavailable))
        {
            Refusal::of(item, "")
                .inspect(|refusal| auditor.enqueue(&Denial { item, refusal, who, head }));
        }

        // A refusal has one event: that of the rule it names, unless only another insists on one.
        let refusal = decision.refusal()?;
        let is_named = |item: &Item| item.rule().name == refusal.rule();
        let item = objectors()
            .filter(|item| !item.rule().shadow)
            .filter(|item| {
                item.objection() != Some(Reason::StoreUnavailable)
                    || refusal.reason() == Reason::StoreUnavailable
            })
            .max_by_key(|item| (item.rule().audit_wait, is_named(item)))?;
        if !item.rule().audit_wait {
            auditor.enqueue(&Denial { item, refusal, who, head });
            return None;
        }
        let refusal = Refusal::of(item, "")?;
        Some(Box::pin(async move {
            auditor.store(&Denial { item, refusal: &refusal, who, head }).await
        }))
    }

    #[inline(always)]
    pub(super) fn measure(&self, who: &Who, action: Action, decision: &Decision) {
        if !matches!(action, Action::Charge | Action::Record) {
            return;
        }
        for item in decision.own_items() {
            let (rule, meters) = (item.rule(), &self.meters[item.quota.rule.position]);
            let of_rule = meters.of_rule(&rule.name, rule.floor);
            let of_key_type = || {
                meters.of_key_type(&rule.name, rule.shadow, item.key_type as usize, item.key_type())
            };
            match (item.objection(), &item.standing) {
                _ if action == Action::Record => {}
                (Some(Reason::StoreUnavailable), _) => {
                    let is_503 =
                        decision.refusal().map(Refusal::reason) == Some(Reason::StoreUnavailable);
                    of_rule.unavailable.increment((is_503 && !rule.shadow).into())
                }
                (Some(_), _) => {
                    of_key_type().throttled.increment(1);
                    of_rule.floor_blocked.increment((!rule.shadow).into());
                }
                (None, Standing::Bypassed) => of_rule.bypassed.increment(1),
                (None, Standing::Skipped(_)) => {}
                (None, _) if decision.is_allowed() => of_key_type().allowed.increment(1),
                (None, _) => {}
            }

            let Standing::Counted { verdict, now, .. } = &item.standing else { continue };
            of_rule.sample_remaining(*now, || item.limits().map(|limit| limit.remaining()).min());
            if verdict.usages().iter().any(|usage| usage.became_near()) {
                self.tell_near(item, who, of_rule);
            }
        }
    }

    #[cold]
    fn tell_near(&self, item: &Item, who: &Who, meters: &RuleMeters) {
        for limit in item.limits().filter(|limit| limit.usage.became_near()) {
            meters.near_limit.increment(1);
            // Nobody is about to be refused by a shadow rule, so nobody is warned or paged.
            if item.rule().shadow {
                continue;
            }
            meters.near_quota.increment(is_quota(&limit).into());
            if let Some(hook) = &self.parts.on_near_limit {
                hook(NearLimit::new(&limit, who));
            }
        }
    }
}

fn is_quota(limit: &LimitStatus<'_>) -> bool {
    limit.limit().period().duration() >= Period::DAY.duration()
}
