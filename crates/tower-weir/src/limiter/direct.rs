//! The limiter without HTTP.

use tower_weir_core::{Action, Operation, StoreError, StoreErrorKind};

use super::{Call, CallError, CompiledPolicy, Limiter};
use crate::attempt::Attempt;
use crate::decision::StoreAnswer;
use crate::matching::Matches;
use crate::plan::Treatment;
use crate::{BufferedBody, Decision};

impl CompiledPolicy {
    /// The rules that a call names, each once.
    pub(super) fn called(&self, call: &Call<'_>) -> Result<Matches, CallError> {
        let mut matches = Matches::new();
        for rule in call.rules() {
            let found = self
                .named(rule, call.head.as_ref())
                .ok_or_else(|| CallError::UnknownRule { rule: rule.to_owned() })?;
            if !matches.contains(&found) {
                matches.push(found);
            }
        }
        Ok(matches)
    }
}

impl Limiter {
    /// Decides and charges, as the layer does: a denial is audited and measured, and a missing
    /// key or a failed store is handled as the rule says. It never waits for room.
    ///
    /// Under `N in flight` the decision keeps its place until it is dropped, or until the guard
    /// from [`Decision::take_place`] is.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule.
    pub async fn check(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        self.run(call, call.attempt(Action::Charge)).await
    }

    /// Like [`check`](Self::check), but waits for its turn as a request does, up to each rule's
    /// `max_wait`. A call that is dropped while it waits pays nothing.
    ///
    /// ```
    /// use tower_weir::{Call, Limiter, Policy};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), tower_weir::BoxError> {
    /// let policy = Policy::from_yaml(
    ///     "rules: [{name: upstream, key: global, max_wait: 5s,
    ///               limit: {limit: 100/second, algorithm: token-bucket, burst: 1}}]",
    /// )?;
    /// let limiter = Limiter::builder(policy).build()?;
    /// for _ in 0..3 {
    ///     assert!(limiter.acquire(&Call::new("upstream")).await?.is_allowed());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the policy has no such rule.
    pub async fn acquire(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        self.run(call, Attempt { may_wait: true, ..call.attempt(Action::Charge) }).await
    }

    /// Says what [`check`](Self::check) would, but charges, audits and measures nothing.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule.
    pub async fn peek(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        self.run(call, call.attempt(Action::Peek)).await
    }

    /// Charges even past the limit, for work that is already done. The overdraft ends with the
    /// window; a bucket carries at most one period's worth of it.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule, a part of the key is missing, or the store failed and the
    /// rule does not count locally.
    pub async fn record(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        self.change(call, Action::Record).await
    }

    /// Gives the call's cost back, out of whatever is in use now. If the window of the charge has
    /// ended, that makes room in the next one. A rule's `refund_on` never does.
    ///
    /// # Errors
    ///
    /// As for [`record`](Self::record).
    pub async fn refund(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        self.change(call, Action::Refund).await
    }

    /// Empties the subject's counters, those of every tier, and lifts its ban.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule, a part of the key is missing, or the store failed.
    pub async fn reset(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        self.change(call, Action::Reset).await
    }

    async fn change(&self, call: &Call<'_>, action: Action) -> Result<Decision, CallError> {
        let (decision, is_reset) =
            (self.run(call, call.attempt(action)).await?, action == Action::Reset);
        let mut failed = false;
        for decided in decision.own_rules() {
            let (plan, rule) = (&decided.plan, decided.rule());
            if is_reset {
                plan.compiled().store.clear_locally(&Operation::new(action, &[plan.entry()]));
            }
            if action != Action::Record && rule.max_wait.is_some() {
                let units = if is_reset { u64::MAX } else { plan.cost };
                self.0.wiring.waiting.note_units_returned(plan, units);
            }
            // A shadow, or a rule with `on_missing: skip`, is passed over when its key lacks a part.
            // Only a reset then fails, so that it does not seem to have worked.
            let missing = match plan.treatment {
                Treatment::Missing(position) if is_reset || !rule.shadow => Some(position),
                Treatment::Skipped(position) if is_reset => Some(position),
                _ => None,
            };
            if let Some(position) = missing {
                let part = rule.key[usize::from(position)].clone();
                return Err(CallError::MissingPart { rule: rule.name.clone(), part });
            }
            failed |= match decided.answer {
                StoreAnswer::Failed => true,
                // Clearing local counters is no reset: the shared ones return with the store.
                StoreAnswer::Counted { is_local, .. } => is_local && is_reset,
                StoreAnswer::NotAsked => false,
            };
        }
        if !failed {
            return Ok(decision);
        }
        let error = decision.store_error().cloned();
        let faulty =
            || StoreError::new(StoreErrorKind::Unsupported, "the store gave no verdict for a rule");
        Err(CallError::Store(error.unwrap_or_else(faulty)))
    }

    async fn run(&self, call: &Call<'_>, attempt: Attempt<'_>) -> Result<Decision, CallError> {
        let policy = self.0.policy.get();
        let matches = policy.called(call)?;
        let decision = policy.finish(&attempt, &matches, policy.start(&attempt, &matches)).await;
        if policy.needs_body(&matches) && lacks_body(&attempt) {
            policy.reporter.setup.observe_missing_body();
        }
        #[cfg(feature = "axum")]
        let decision = super::handler::with_deferred_response(decision, call.head, &policy.wiring);
        Ok(decision)
    }
}

/// Whether the call leaves its `body:` part to a request whose body nothing has read.
fn lacks_body(attempt: &Attempt<'_>) -> bool {
    attempt.head.is_some_and(|head| head.extensions().get::<BufferedBody>().is_none())
        && attempt.subject.is_none()
        && !attempt.parts.iter().any(|(part, _)| part.is_in_body())
}
