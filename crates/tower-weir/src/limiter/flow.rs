//! The steps of a decision, in order: identify, plan, ask the store, conclude, report.
//!
//! `start` goes as far as it can without waiting, which for an admitted request on the memory
//! store is all the way. `finish` does the rest.

use std::time::Duration;

use http::header::ACCEPT_LANGUAGE;
use tokio::time::Instant;
use tower_weir_core::{Action, Reply, StoreError, StoreErrorKind};

use super::Active;
use crate::decision::{Backend, Item, Standing};
use crate::identity::{Facts, Input, Who};
use crate::matching::Match;
use crate::{Decision, metrics};

/// What is left to do.
pub(crate) enum Step {
    Nothing,
    Identify,
    AwaitStore(Who, Reply),
    Conclude(Who, Option<StoreError>),
}

impl Active {
    /// Adds the matched rules to `decision`, which may hold what earlier layers decided.
    pub(crate) fn start(&self, input: &Input<'_>, action: Action, decision: &mut Decision) -> Step {
        match self.identifier.try_identify(input) {
            Some(who) => self.ask(input, who, action, self.policy.settings.store_timeout, decision),
            None => Step::Identify,
        }
    }

    /// Completes `decision`, and returns the store's error if there was one.
    ///
    /// Its rare waits are boxed, since every request to Redis pays for the size of this future.
    pub(crate) async fn finish(
        &self,
        step: &mut Step,
        input: &Input<'_>,
        action: Action,
        decision: &mut Decision,
    ) -> Option<StoreError> {
        let (backend, timeout) = (&self.parts.backend, self.policy.settings.store_timeout);
        let mut started = Instant::now();
        let deadline = started + timeout;
        if let Step::Identify = step {
            // A slow lookup must leave the store time for the rules that do not need it.
            let who = Box::pin(self.identifier.identify(input, deadline - timeout / 4)).await;
            started = Instant::now();
            let left = deadline.saturating_duration_since(started);
            *step = self.ask(input, who, action, left, decision);
        }
        let (who, error) = match step {
            Step::Nothing | Step::Identify => return None,
            Step::AwaitStore(who, reply) => {
                let answer = Backend::wait(reply, started, deadline).await;
                backend.absorb(decision, &answer);
                (&*who, answer.err())
            }
            Step::Conclude(who, error) => (&*who, error.take()),
        };

        backend.fall_back(decision, action);
        if matches!(action, Action::Charge | Action::Peek) && decision.is_opposed() {
            decision.conclude(
                input.head.and_then(|head| head.header(ACCEPT_LANGUAGE)).unwrap_or_default(),
            );
        }
        if let Some(awaited) = self.report(input, who, action, decision) {
            awaited.await;
        }
        if !decision.is_allowed() && decision.items.iter().any(Item::is_charged) {
            // Earlier layers have charged, and so may the store before a local counter denied.
            Box::pin(decision.undo(|_| Some(Action::Refund))).await;
        }
        let lookup_failed =
            || StoreError::new(StoreErrorKind::Unavailable, "a resolver or the key server failed");
        error.or_else(|| who.incomplete.then(lookup_failed))
    }

    #[inline(always)]
    fn ask(
        &self,
        input: &Input<'_>,
        who: Who,
        action: Action,
        timeout: Duration,
        decision: &mut Decision,
    ) -> Step {
        self.plan(input, &who, action, decision);
        let backend = &self.parts.backend;
        if let Some(mut reply) = backend.ask(decision, action, timeout) {
            let Some(answer) = reply.take_ready() else { return Step::AwaitStore(who, reply) };
            backend.absorb(decision, &answer);
            if let Err(error) = answer {
                return Step::Conclude(who, Some(error));
            }
        }
        if who.incomplete
            || decision
                .own_items()
                .any(|item| item.objection().is_some() || matches!(item.standing, Standing::Failed))
        {
            return Step::Conclude(who, None);
        }
        self.measure(&who, action, decision);
        Step::Nothing
    }

    #[inline(always)]
    pub(super) fn plan(
        &self,
        input: &Input<'_>,
        who: &Who,
        action: Action,
        decision: &mut Decision,
    ) {
        if who.incomplete {
            metrics::store_error(None);
        }
        if who.caller.is_some() {
            decision.caller.clone_from(&who.caller);
        }
        decision.items.reserve_exact(input.matches.len());
        for found in input.matches {
            let quotas = &self.quotas[found.rule as usize];
            let matched = found.pattern(self.policy.rules());
            let facts = Facts { matched, ..self.identifier.facts(input, who) };
            decision.items.push(quotas.item(&facts));
            let [earlier @ .., item] = &mut decision.items[..] else { continue };
            item.plan(&quotas.rule, &facts, &self.policy.settings.bypass, action);
            let is_twin = |other: &Item| other.stands_in && other.quota.rule.is_same(&quotas.rule);
            if item.stands_in && earlier.iter().any(is_twin) {
                // An earlier layer has charged the address already.
                item.standing = Standing::Skipped(0);
            }
        }
    }

    /// Whether an earlier layer has charged the request to this rule already.
    pub(crate) fn has_met(&self, found: &Match, earlier: &Decision) -> bool {
        earlier.has_rule(&self.quotas[found.rule as usize].rule)
    }
}
