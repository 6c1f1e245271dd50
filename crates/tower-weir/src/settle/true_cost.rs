//! Replaces an estimate with the true cost.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tower_weir_core::{Action, Outcome, StoreError};

use super::change::Change;
use crate::decision::{Difference, RuleDecision};
use crate::plan::RulePlan;
use crate::policy::Rule;
use crate::{Decision, ask};

impl Decision {
    /// Reports the true cost to each rule with `cost: {estimate: N}`.
    ///
    /// A lower cost gives the difference back, only to the windows that were charged. A higher one is
    /// charged now, even past the limit. Only the first report counts, and with none the estimate
    /// stays.
    ///
    /// A decision is cheap to clone, and can move into a stream or a task. The report takes effect
    /// whether or not the result is awaited, so it can be made in a `Drop`.
    ///
    /// ```
    /// use tower_weir::Decision;
    ///
    /// async fn complete(decision: Decision, prompt: String) -> String {
    ///     let answer = prompt.to_uppercase();
    ///     decision.settle(answer.len() as u64);
    ///     answer
    /// }
    /// ```
    pub fn settle(&self, cost: u64) -> Settling {
        Settling(self.all_rules().filter_map(|rule| report(rule, cost)).collect())
    }

    /// Like [`settle`](Self::settle) for one rule, where rules count in different units.
    ///
    /// If the policy has no rule of that name with an estimate, the estimates stay and an error is
    /// logged, once.
    pub fn settle_rule(&self, rule: &str, cost: u64) -> Settling {
        let named = || self.all_rules().filter(|own| own.rule().name.eq_ignore_ascii_case(rule));
        if !named().any(|own| own.rule().is_estimated) {
            self.check_name(rule);
        }
        Settling(named().filter_map(|rule| report(rule, cost)).collect())
    }

    /// The name of a rule that this request did not meet is no slip: a handler may serve several routes.
    fn check_name(&self, name: &str) {
        let Some(estimated) = self.all_rules().find(|own| own.estimate.is_some()) else { return };
        let is_named = |rule: &Rule| rule.is_estimated && rule.name.eq_ignore_ascii_case(name);
        if !self.all_rules().any(|own| own.plan.compiled().settings.rules.iter().any(is_named)) {
            estimated.plan.compiled().misnamed.call_once(|| {
                tracing::error!(
                    target: "tower_weir::setup",
                    "a true cost is lost, since the policy has no rule named {name:?} with an \
                     estimate; correct the name in `settle_rule`, or give that rule `cost: {{estimate: N}}`"
                );
            });
        }
    }
}

/// A [report of the true cost](Decision::settle) on its way. Await it to know that the store has
/// answered, or failed within `store_timeout`. Dropping it stops nothing.
#[derive(Debug)]
pub struct Settling(Vec<JoinHandle<()>>);

impl Future for Settling {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        while let Some(task) = self.0.last_mut() {
            let _ = ready!(Pin::new(task).poll(context));
            self.0.pop();
        }
        Poll::Ready(())
    }
}

/// The task that awaits the store, unless it has answered at once.
fn report(rule: &RuleDecision, cost: u64) -> Option<JoinHandle<()>> {
    let estimate = rule.estimate.as_ref()?;
    let _runtime = estimate.runtime.as_ref().map(Handle::enter);
    let (action, units) = match estimate.settle(cost)? {
        Difference::Lower(units) => (Action::Refund, units),
        Difference::Higher(units) => (Action::Record, 0..units),
    };
    let on_its_way = estimate.late_refund.clone().try_lock_owned();
    let errands = &rule.plan.compiled().store.errands;
    let (change, rule) = (Change::start(rule, action, &units)?, rule.clone());
    let conclude = move |answer: Option<Result<Outcome, StoreError>>| match answer? {
        Ok(outcome) if action == Action::Record => recorded(&rule, units.end, &outcome),
        Ok(_) => None,
        Err(error) => {
            rule.plan.compiled().store.note_failure(&error);
            None
        }
    };
    match change {
        Change::Done(answer) => {
            conclude(Some(answer));
            None
        }
        running => errands.spawn(async move {
            let Some(refund) = conclude(running.answer().await) else { return };
            if let (Some(answer), Ok(mut late_refund)) = (refund.answer().await, on_its_way) {
                *late_refund = answer.ok();
            }
        }),
    }
}

/// Returns the refund of these units, if `refund_on` gave the rest back while they were on their way.
fn recorded(rule: &RuleDecision, units: u64, outcome: &Outcome) -> Option<Change> {
    let (estimate, answer) =
        (rule.estimate.as_ref()?, ask::answer_at(outcome, Some(0), rule.is_local()));
    let recorded = RuleDecision::new(RulePlan { cost: units, ..rule.plan.clone() }, answer);
    if let Some(tell) = estimate.on_near_limit.get() {
        recorded
            .limits()
            .filter(|limit| limit.usage().became_near())
            .for_each(|limit| tell(&limit));
    }
    let too_late = estimate.add(Some(recorded).filter(RuleDecision::is_charged)?)?;
    Change::start(&too_late, Action::Refund, &(0..units))
}
