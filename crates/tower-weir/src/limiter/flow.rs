//! The steps from matched rules to a decision, in order: identify, plan, ask, report.
//!
//! [`start`](CompiledPolicy::start) takes them as far as it can without waiting, which on the memory
//! store is all the way. [`finish`](CompiledPolicy::finish) waits, and takes the same steps from
//! there.

use std::sync::Arc;
use std::time::Duration;

use http::header::ACCEPT_LANGUAGE;
use tokio::time::Instant;
use tower_weir_core::{Action, Reply, StoreError, StoreErrorKind};

use super::CompiledPolicy;
use crate::ask::Unanswered;
use crate::attempt::Attempt;
use crate::decision::{Circumstances, Places, RuleDecision, RuleDecisions};
use crate::identity::IdentifiedCaller;
use crate::matching::Match;
use crate::plan::{Plan, RulePlan};
use crate::store::GuardedStore;
use crate::wait::{self, Arrival};
use crate::{BoxFuture, Decision, Refusal, ask, settle};

pub(crate) enum Progress {
    Decided(Decision),
    Waiting(Box<Wait>),
}

/// What a decision is waiting for.
pub(crate) enum Wait {
    /// A resolver, the issuer's keys, or after an idle spell the overrides and blocks.
    Lookups,
    Store(IdentifiedCaller, Unanswered, Reply),
    /// Room under a rule with `max_wait`.
    Turn(IdentifiedCaller, Plan, Arrival),
    /// A refusal is made, but its audit event must be stored or a charge given back.
    Refusal(BoxFuture<'static, Decision>),
}

impl Progress {
    /// For an attempt that [`finish`](CompiledPolicy::finish) is to take from the first step on.
    pub(crate) fn not_started() -> Self {
        Self::Waiting(Box::new(Wait::Lookups))
    }
}

impl CompiledPolicy {
    /// Decides an attempt under the rules that it has matched.
    #[inline]
    pub(crate) fn start(&self, attempt: &Attempt<'_>, matches: &[Match]) -> Progress {
        if self.has_stale_controls() {
            return Progress::not_started();
        }
        match self.identifier.try_identify(attempt, matches) {
            Some(caller) => self.plan_and_ask(attempt, matches, caller, self.store_timeout()),
            None => Progress::not_started(),
        }
    }

    #[inline]
    fn plan_and_ask(
        &self,
        attempt: &Attempt<'_>,
        matches: &[Match],
        caller: IdentifiedCaller,
        timeout: Duration,
    ) -> Progress {
        let plan = self.planner.plan(attempt, matches, &caller);
        if attempt.may_wait && plan.iter().any(RulePlan::may_wait) {
            return Progress::Waiting(Box::new(Wait::Turn(caller, plan, Arrival::now())));
        }
        let store = &self.wiring.store;
        let mut reply = ask::send(store, &plan, attempt.action, timeout);
        let Some(answer) = &reply.take_ready() else {
            return Progress::Waiting(Box::new(Wait::Store(caller, Unanswered(plan), reply)));
        };
        let rules = ask::receive(store, &plan, attempt.action, answer);
        self.decide_and_report(attempt, &caller, rules, answer.as_ref().err())
    }

    #[inline]
    fn decide_and_report(
        &self,
        attempt: &Attempt<'_>,
        caller: &IdentifiedCaller,
        rules: RuleDecisions,
        error: Option<&StoreError>,
    ) -> Progress {
        let is_plain = |rule: &RuleDecision| {
            rule.objection().is_none() && !rule.has_failed() && !rule.plan.has_place()
        };
        let circumstances =
            (attempt.outer.is_some() || error.is_some() || !rules.iter().all(is_plain))
                .then(|| circumstances(attempt, caller, &rules, error));
        let decision = Decision::new(rules, caller.known.clone(), circumstances);
        let audited = self.reporter.report(attempt, &self.identifier, caller, &decision);
        if audited.is_none() && !settle::is_owed_a_refund(&decision) {
            return Progress::Decided(decision);
        }
        let concluding = settle::conclude_refusal(decision, audited);
        Progress::Waiting(Box::new(Wait::Refusal(Box::pin(concluding))))
    }

    /// Takes a decision that [`start`](Self::start) left waiting to its end. That is within
    /// `store_timeout`, apart from any wait for a turn.
    pub(crate) async fn finish(
        &self,
        attempt: &Attempt<'_>,
        matches: &[Match],
        mut progress: Progress,
    ) -> Decision {
        let (store, mut asked_at) = (&self.wiring.store, Instant::now());
        let deadline = asked_at + self.store_timeout();
        loop {
            let wait = match progress {
                Progress::Decided(decision) => return decision,
                Progress::Waiting(wait) => wait,
            };
            progress = match *wait {
                Wait::Lookups => {
                    if self.has_stale_controls() {
                        Box::pin(self.catch_up()).await;
                    }
                    // A slow lookup must leave the store time for the rules that do not need it.
                    let limit = deadline - self.store_timeout() / 4;
                    // Boxed, since every request to Redis pays for the size of this future.
                    let caller = Box::pin(self.identifier.identify(attempt, matches, limit)).await;
                    asked_at = Instant::now();
                    self.plan_and_ask(attempt, matches, caller, deadline - asked_at)
                }
                Wait::Store(caller, plan, reply) => {
                    let answer = GuardedStore::wait(reply, asked_at, deadline).await;
                    let rules = ask::receive(store, &plan.answered(), attempt.action, &answer);
                    self.decide_and_report(attempt, &caller, rules, answer.as_ref().err())
                }
                Wait::Turn(caller, plan, arrival) => {
                    let replan = self.planner.on_change(attempt, matches, &caller);
                    let turn = wait::take_turn(&self.wiring.waiting, store, plan, arrival, replan);
                    let (rules, error) = Box::pin(turn).await;
                    self.decide_and_report(attempt, &caller, rules, error.as_ref())
                }
                Wait::Refusal(decision) => Progress::Decided(decision.await),
            };
        }
    }
}

fn circumstances(
    attempt: &Attempt<'_>,
    caller: &IdentifiedCaller,
    rules: &[RuleDecision],
    error: Option<&StoreError>,
) -> Arc<Circumstances> {
    // Only a charge or a peek can be refused. The other actions say that they failed with an error.
    let can_refuse = matches!(attempt.action, Action::Charge | Action::Peek);
    let language = attempt.head.and_then(|head| head.header(ACCEPT_LANGUAGE)).unwrap_or_default();
    let lookup =
        || StoreError::new(StoreErrorKind::Unavailable, "a resolver or the key server failed");
    let refusal = can_refuse.then(|| Refusal::of_all(rules, language)).flatten();
    Arc::new(Circumstances {
        places: Places::of(rules, refusal.is_none()),
        refusal,
        store_error: error.cloned().or_else(|| caller.lookup_failed.then(lookup)),
        outer: attempt.outer.cloned(),
    })
}
