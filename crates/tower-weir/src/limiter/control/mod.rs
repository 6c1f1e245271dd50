//! Making, ending and listing overrides and blocks.

mod checks;
mod subjects;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tower_weir_core::{Action, ControlStore, Scope, StoreError, StoreErrorKind, Timestamp};

use super::{Call, CallError, CompiledPolicy, Limiter};
use crate::audit::AuditEvent;
use crate::control::{Banned, Change, Changed, Control, ControlError, ControlKind, Order};
use crate::plan::RulePlan;

impl Limiter {
    /// Makes or ends an [override or a block](crate::control), and waits for its audit event to be
    /// stored. This limiter heeds it at once, and every other on the store within two seconds.
    ///
    /// # Errors
    ///
    /// If the change is a slip, if 25,000 are in force, or if the store fails or keeps none.
    pub async fn control(&self, change: Change) -> Result<Changed, ControlError> {
        let policy = self.0.policy.get();
        let (store, invalid) = (policy.control_store()?, ControlError::Invalid);
        let rule = change.rule.as_deref().map(|name| checks::rule(&policy.policy, name));
        let is_lift = matches!(change.order, Order::Lift);
        let subject = match &rule {
            None => subjects::of_block(&change.target, &policy.policy),
            Some(Ok(rule)) => subjects::of_override(&change.target, rule, &policy.policy),
            Some(Err(unknown)) => Err(unknown.clone()),
        };
        // An override outlives its rule's name and key. Such a lift is a slip only if it finds none.
        let (subject, slip) = match subject {
            Ok(subject) => (subject, None),
            Err(slip) if is_lift && rule.is_some() => {
                let as_given = subjects::of_block_or_subject(&change.target, &policy.policy);
                (as_given.map_err(|_| invalid(slip.clone()))?, Some(slip))
            }
            Err(slip) => return Err(invalid(slip)),
        };
        checks::reason(change.reason.as_deref()).map_err(invalid)?;
        let known_rule = rule.and_then(Result::ok);
        let (limits, lasts) = match (&change.order, known_rule) {
            (Order::Limits(limits, lasts), Some(rule)) => {
                let limits = limits.clone().and_then(|it| checks::limits(&policy, rule, &it));
                (limits.map_err(invalid)?, Some(*lasts))
            }
            (Order::Shadow(lasts) | Order::Block(lasts), _) => (Vec::new(), Some(*lasts)),
            _ => (Vec::new(), None),
        };
        lasts.map(checks::length).transpose().map_err(invalid)?;

        // For the store's clock, by which it is to end.
        store.refresh().await?;
        let since = whole_millis(store.now());
        let made = lasts.map(|lasts| Control {
            kind: if known_rule.is_some() { ControlKind::Override } else { ControlKind::Block },
            rule: known_rule.map(|rule| rule.name.clone()),
            subject: subject.clone(),
            limits,
            shadow: matches!(change.order, Order::Shadow(_)),
            reason: change.reason.clone(),
            since,
            until: whole_millis((since + lasts).into()),
        });
        let too_long = || invalid("it is too long to keep; shorten the subject".into());
        let record = made.as_ref().map(|made| made.to_record().ok_or_else(too_long)).transpose()?;
        let id = Control::id(change.rule.as_deref(), &subject);
        let replaced = store.replace(&id, record.as_ref()).await?;
        if let (Some(slip), None) = (slip, &replaced) {
            return Err(invalid(slip));
        }

        let ended = replaced.as_ref().and_then(Control::from_record);
        let lifted = || Some(Control { reason: change.reason, ..ended.clone()? });
        let audited = match (made.clone().or_else(lifted), &self.0.wiring.listeners.auditor) {
            (Some(control), Some(auditor)) => {
                let time = whole_millis(self.0.wiring.store.clock.now());
                auditor.store_change(AuditEvent::of_change(control, is_lift, time)).await
            }
            _ => false,
        };
        let warning = subjects::doubt_about(&change.target, &policy.policy).filter(|_| !is_lift);
        Ok(Changed { subject, made, ended, audited, warning })
    }

    /// Every override and block in force, read afresh from the store, by rule and then by subject.
    ///
    /// # Errors
    ///
    /// If the store fails or keeps none.
    pub async fn controls(&self) -> Result<Vec<Control>, ControlError> {
        let store = self.0.policy.get().control_store()?;
        store.refresh().await?;
        let (pages, now) = (store.list().pages(), store.now());
        let lasting = pages.iter().flat_map(|page| page.iter()).filter(|it| it.until() > now);
        let mut all = Vec::from_iter(lasting.filter_map(Control::from_record));
        all.sort_by(|a, b| (&a.rule, &a.subject).cmp(&(&b.rule, &b.subject)));
        Ok(all)
    }

    /// The block and the overrides that a [check](Self::check) of this call would meet.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule.
    pub async fn controls_on(&self, call: &Call<'_>) -> Result<Vec<Control>, CallError> {
        let policy = self.0.policy.get();
        let (matches, attempt) = (policy.called(call)?, call.attempt(Action::Peek));
        let deadline = tokio::time::Instant::now() + policy.store_timeout();
        policy.catch_up().await;
        let caller = policy.identifier.identify(&attempt, &matches, deadline).await;
        let plan = policy.planner.plan(&attempt, &matches, &caller);
        let block = plan.iter().find_map(RulePlan::block).map(|block| &*block.control);
        Ok(block
            .into_iter()
            .chain(plan.iter().filter_map(RulePlan::overridden_by))
            .cloned()
            .collect())
    }

    /// Everyone whom a rule's `ban` shuts out, shadow rules aside, by rule and then by subject.
    ///
    /// On Redis it goes through every key with `SCAN`, 500 at a time, so it is for an operator and
    /// not for each request. With no `ban` in the policy it asks nothing.
    ///
    /// # Errors
    ///
    /// If the store cannot name them: the memory store, a proxy, or a user without `+scan`.
    pub async fn bans(&self) -> Result<Vec<Banned>, ControlError> {
        let policy = self.0.policy.get();
        let banning = policy.policy.rules().iter().filter(|it| it.ban.is_some() && !it.shadow);
        let namespace = &policy.policy.settings.namespace;
        let scopes = Vec::from_iter(banning.map(|rule| Scope::new(namespace, &rule.name)));
        if scopes.is_empty() {
            return Ok(Vec::new());
        }
        let store = policy.control_store()?;
        store.refresh().await?;
        let (found, now) = (store.banned(&scopes).await?, SystemTime::from(store.now()));
        let lasting = found.into_iter().filter_map(|(scope, subject, state)| {
            let rule = &policy.policy.rules()[policy.position(scope.rule())? as usize];
            let ban = state.ban()?;
            let since = SystemTime::from(ban.start);
            // A ban that the policy has since shortened ends early.
            let until = SystemTime::from(ban.end).min(since + rule.ban?.length().duration());
            (until > now).then(|| Banned { rule: rule.name.clone(), subject, since, until })
        });
        let mut all = Vec::from_iter(lasting);
        all.sort_by(|a, b| (&a.rule, &a.subject).cmp(&(&b.rule, &b.subject)));
        Ok(all)
    }
}

impl CompiledPolicy {
    fn control_store(&self) -> Result<Arc<dyn ControlStore>, StoreError> {
        let cause = "the store keeps no overrides or blocks; use the memory store or Redis, or pass \
                     `Store::controls` on if the store wraps one of those";
        let store = self.planner.controls.as_ref().map(|controls| controls.store.clone());
        store.ok_or_else(|| StoreError::new(StoreErrorKind::Unsupported, cause))
    }

    #[inline]
    pub(super) fn has_stale_controls(&self) -> bool {
        self.planner.controls.as_ref().is_some_and(|controls| controls.is_stale())
    }

    /// Reads the overrides and blocks if the process has been idle, or has only just started.
    pub(super) async fn catch_up(&self) {
        if let Some(controls) = self.planner.controls.as_ref().filter(|it| it.is_stale()) {
            // The other half is the decision's own.
            controls.catch_up(self.store_timeout() / 2).await;
        }
    }
}

/// As JSON has it, so that a control is the same after it has been stored.
fn whole_millis(time: Timestamp) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(time.as_micros() / 1_000)
}
