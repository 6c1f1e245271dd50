//! The limiter without HTTP.

use tower_weir_core::{Action, StoreError, StoreErrorKind};

use super::{Call, CallError, Limiter};
use crate::Decision;
use crate::decision::Standing;
use crate::matching::Matches;

impl Limiter {
    /// Decides and charges, as the layer does: a denial is audited and measured, and a missing
    /// key or a failed store is handled as the rule says.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule.
    pub async fn check(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        Ok(self.run(call, Action::Charge).await?.0)
    }

    /// Says what [`check`](Self::check) would, but charges, audits and measures nothing.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule.
    pub async fn peek(&self, call: &Call<'_>) -> Result<Decision, CallError> {
        Ok(self.run(call, Action::Peek).await?.0)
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
        let (decision, error) = self.run(call, action).await?;
        let mut failed = false;
        for item in &decision.items {
            item.quota.rule.backend.reset_local(item, action);
            // A charge goes by such a rule as a request does. A reset must not seem to have worked.
            let goes_by = action != Action::Reset
                && (item.rule().shadow || matches!(item.standing, Standing::Skipped(_)));
            match item.standing {
                Standing::Missing(position) | Standing::Skipped(position) if !goes_by => {
                    return Err(CallError::MissingPart {
                        rule: item.rule().name.clone(),
                        part: item.rule().key[position].clone(),
                    });
                }
                Standing::Failed => failed = true,
                // The real counters would be back with the store.
                Standing::Counted { local: true, .. } => failed |= action == Action::Reset,
                _ => {}
            }
        }
        let faulty =
            || StoreError::new(StoreErrorKind::Unsupported, "the store gave no verdict for a rule");
        if failed { Err(CallError::Store(error.unwrap_or_else(faulty))) } else { Ok(decision) }
    }

    async fn run(
        &self,
        call: &Call<'_>,
        action: Action,
    ) -> Result<(Decision, Option<StoreError>), CallError> {
        let active = self.0.active.get();
        let mut matches = Matches::new();
        for rule in call.rules() {
            let found = active
                .named(rule, call.head.as_ref())
                .ok_or_else(|| CallError::UnknownRule { rule: rule.to_owned() })?;
            if !matches.contains(&found) {
                matches.push(found);
            }
        }
        let (input, mut decision) = (call.input(&matches), Decision::default());
        let mut step = active.start(&input, action, &mut decision);
        let error = active.finish(&mut step, &input, action, &mut decision).await;
        Ok((decision, error))
    }
}
