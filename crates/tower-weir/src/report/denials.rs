//! Which audit events a decision makes.

use std::sync::Arc;

use crate::audit::{Auditor, Denial};
use crate::decision::RuleDecision;
use crate::identity::IdentifiedCaller;
use crate::{BoxFuture, Decision, Reason, Refusal, RequestHead};

/// Queues the events. For one that must be stored before the response, returns the wait.
#[cold]
pub(super) fn audit(
    auditor: &Arc<Auditor>,
    head: Option<RequestHead<'_>>,
    caller: &IdentifiedCaller,
    decision: &Decision,
) -> Option<BoxFuture<'static, ()>> {
    let rules = decision.own_rules();
    let is_outage = |rule: &RuleDecision| rule.objection() == Some(Reason::StoreUnavailable);

    // A failed store is no finding about a shadow rule.
    for shadow in rules.iter().filter(|rule| rule.rule().shadow && !is_outage(rule)) {
        if let Some(refusal) = &Refusal::of(shadow, "") {
            auditor.enqueue(&Denial { plan: &shadow.plan, refusal, caller, head });
        }
    }

    // A refusal has one event: that of the rule it names, unless only another insists on one.
    let refusal = decision.refusal()?;
    let audited = (rules.iter().filter(|rule| rule.refuses()))
        .filter(|rule| !is_outage(rule) || refusal.reason() == Reason::StoreUnavailable)
        .max_by_key(|rule| (rule.rule().audit_wait, rule.rule().name == refusal.rule()))?;
    let plan = &audited.plan;
    if !audited.rule().audit_wait {
        auditor.enqueue(&Denial { plan, refusal, caller, head });
        return None;
    }
    let event = Denial { plan, refusal: &Refusal::of(audited, "")?, caller, head }.to_event();
    Some(Box::pin(auditor.clone().store(event)))
}
