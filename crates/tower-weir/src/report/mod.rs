//! The step beside the response: telling the app's operators what was decided.
//!
//! It takes a [`Decision`] and gives metrics (`measure`), calls of the near-limit hook, audit
//! events (`denials`), and warnings of a wrong set-up (`setup`). Nothing here changes a decision
//! or a counter.

mod denials;
mod measure;
mod near_limit;
mod setup;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use measure::RuleMeter;
pub use near_limit::NearLimit;
pub(crate) use near_limit::NearLimitHook;
pub(crate) use setup::SetupChecks;
use tower_weir_core::Action;

use crate::attempt::Attempt;
use crate::audit::Auditor;
use crate::identity::{IdentifiedCaller, Identifier};
use crate::policy::Settings;
use crate::{BoxFuture, Decision, metrics};

/// Whom the app wants told. It outlives each policy.
pub(crate) struct Listeners {
    pub(crate) auditor: Option<Arc<Auditor>>,
    pub(crate) on_near_limit: Option<NearLimitHook>,
    /// Whether the last reload failed.
    pub(crate) policy_is_stale: AtomicBool,
}

/// Reports decisions under one policy.
pub(crate) struct Reporter {
    listeners: Arc<Listeners>,
    /// In the policy's order.
    meters: Vec<RuleMeter>,
    pub(crate) setup: SetupChecks,
}

impl Reporter {
    pub(crate) fn new(
        settings: &Arc<Settings>,
        listeners: &Arc<Listeners>,
        previous: Option<&Self>,
    ) -> Self {
        Self {
            listeners: listeners.clone(),
            meters: settings.rules.iter().map(|_| RuleMeter::default()).collect(),
            setup: SetupChecks::new(settings, previous.map(|old| &old.setup)),
        }
    }

    /// Returns the wait for an audit event that must be stored before the response.
    #[inline]
    pub(crate) fn report(
        &self,
        attempt: &Attempt<'_>,
        identifier: &Identifier,
        caller: &IdentifiedCaller,
        decision: &Decision,
    ) -> Option<BoxFuture<'static, ()>> {
        if caller.lookup_failed {
            metrics::store_error(None);
        }
        if !matches!(attempt.action, Action::Charge | Action::Record) {
            return None;
        }
        let mut has_objection = false;
        for rule in decision.own_rules() {
            let meter = &self.meters[rule.plan.compiled().position];
            meter.measure(rule, attempt.action, decision, caller, &self.listeners);
            has_objection |= rule.objection().is_some();
        }
        self.setup.observe(attempt, identifier, caller, decision.own_rules());
        let is_audited = has_objection && attempt.action == Action::Charge;
        let auditor = self.listeners.auditor.as_ref().filter(|_| is_audited)?;
        let ip = caller.ip.or_else(|| identifier.address(attempt));
        denials::audit(auditor, attempt.head, &IdentifiedCaller { ip, ..caller.clone() }, decision)
    }
}
