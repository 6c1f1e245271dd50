//! The steps of a decision, in order: identify, plan, ask the store, conclude, report.
//!
//! `start` goes as far as it can without waiting, which for an admitted request on the memory
//! store is all the way. `finish` does the rest.

use std::time::Duration;

use http::header::ACCEPT_LANGUAGE;
use tokio::time::Instant;
use tower_weir_core::{Action, Reply, StoreError, StoreErrorKind};

use super::Active;
use crate::decision::{Backend, Standing};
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
    #[inline]
    pub(crate) fn start(
        &self,
        input: &Input<'_>,
        matches: &[Match],
        action: Action,
        decision: &mut Decision,
    ) -> Step {
        match self.identifier.try_identify(input) {
            Some(who) => {
                self.ask(input, who, matches, action, self.policy.settings.store_timeout, decision)
            }
            None => Step::Identify,
        }
    }

    /// Completes `decision`, and returns the store's error if there was one.
    pub(crate) async fn finish(
        &self,
        mut step: Step,
        input: &Input<'_>,
        matches: &[Match],
        action: Action,
        decision: &mut Decision,
    ) -> Option<StoreError> {
        let (backend, timeout) = (&self.parts.backend, self.policy.settings.store_timeout);
        let deadline = Instant::now() + timeout;
        let (who, error) = loop {
            step = match step {
                Step::Nothing => return None,
                Step::Identify => {
                    // A slow lookup must leave the store time for the rules that do not need it.
                    let who = self.identifier.identify(input, deadline - timeout / 4).await;
                    let left = deadline.saturating_duration_since(Instant::now());
                    self.ask(input, who, matches, action, left, decision)
                }
                Step::AwaitStore(who, reply) => {
                    let answer = Backend::wait(reply, deadline).await;
                    backend.absorb(decision, &answer);
                    break (who, answer.err());
                }
                Step::Conclude(who, error) => break (who, error),
            };
        };

        backend.fall_back(decision, action);
        if matches!(action, Action::Charge | Action::Peek) && decision.is_opposed() {
            decision.conclude(
                input.head.and_then(|head| head.header(ACCEPT_LANGUAGE)).unwrap_or_default(),
            );
        }
        if let Some(awaited) = self.report(input, &who, action, decision) {
            awaited.await;
        }
        if !decision.is_allowed() {
            // Earlier layers have charged, and so may the store before a local counter denied.
            decision.undo(|_| Some(Action::Refund)).await;
        }
        let lookup_failed =
            || StoreError::new(StoreErrorKind::Unavailable, "a resolver or the key server failed");
        error.or_else(|| who.incomplete.then(lookup_failed))
    }

    #[inline]
    fn ask(
        &self,
        input: &Input<'_>,
        who: Who,
        matches: &[Match],
        action: Action,
        timeout: Duration,
        decision: &mut Decision,
    ) -> Step {
        self.plan(input, &who, matches, action, decision);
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

    #[inline]
    pub(super) fn plan(
        &self,
        input: &Input<'_>,
        who: &Who,
        matches: &[Match],
        action: Action,
        decision: &mut Decision,
    ) {
        if who.incomplete {
            metrics::store_error(None);
        }
        decision.caller = who.caller.clone().or(decision.caller.take());
        for found in matches {
            let quotas = &self.quotas[found.rule as usize];
            let matched = found.by.map(|(pattern, spelling)| {
                (&quotas.rule.rule.matches[usize::from(pattern)], spelling)
            });
            let facts = Facts { matched, ..self.identifier.facts(input, who) };
            decision.items.push(quotas.plan(&facts, &self.policy.settings.bypass, action));
        }
    }

    /// Whether an earlier layer has charged the request to this rule already.
    pub(crate) fn has_met(&self, found: &Match, earlier: &Decision) -> bool {
        earlier.has_rule(&self.quotas[found.rule as usize].rule)
    }
}
