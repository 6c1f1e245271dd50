//! Replacing the policy of a running limiter.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use super::{CompiledPolicy, Limiter};
use crate::policy::PolicyError;
use crate::{Policy, metrics};

impl Limiter {
    /// Puts another policy in force for every clone and layer. Usage carries over, since a counter
    /// belongs to namespace, rule name, subject and period. Requests under way finish as they began.
    ///
    /// # Errors
    ///
    /// If a rule that a layer is attached to is gone or has a `custom:` part with no function, or for
    /// any reason that [`build`](crate::LimiterBuilder::build) has. The old policy stays in force, and
    /// the failure is logged and measured.
    pub fn reload(&self, policy: Policy) -> Result<(), PolicyError> {
        self.replace(Ok(policy))
    }

    /// Reads a policy file and [reloads](Self::reload) it. Needs the `yaml` feature.
    ///
    /// # Errors
    ///
    /// As for [`reload`](Self::reload), or if the file is not a valid policy.
    #[cfg(feature = "yaml")]
    pub fn reload_file(&self, path: impl AsRef<std::path::Path>) -> Result<(), PolicyError> {
        self.replace(Policy::from_file(path))
    }

    pub(super) fn replace(&self, policy: Result<Policy, PolicyError>) -> Result<(), PolicyError> {
        policy.and_then(|policy| self.install(policy)).inspect_err(|cause| {
            self.note_reload(false);
            tracing::error!(%cause, "the rate-limit policy was not reloaded; the old one stays in force");
        })
    }

    /// Logs and measures only a success, so that it can be tried again and again.
    pub(super) fn install(&self, policy: Policy) -> Result<(), PolicyError> {
        let attached = self.0.attached.lock();
        let compiled = CompiledPolicy::new(policy, &self.0.wiring, Some(&self.0.policy.get()))?;
        for rule in attached.iter().filter_map(Weak::upgrade) {
            check_attachable(&compiled, &rule, "a layer is attached to")?;
        }
        let rules = compiled.policy.rules().len();
        compiled.start_leasing();
        self.0.policy.set(compiled);
        self.note_reload(true);
        tracing::info!(rules, "the rate-limit policy was reloaded");
        Ok(())
    }

    fn note_reload(&self, succeeded: bool) {
        self.0.wiring.listeners.policy_is_stale.store(!succeeded, Ordering::Relaxed);
        metrics::reload(succeeded);
    }

    /// Keeps a rule from being reloaded away for as long as the returned name is held.
    pub(crate) fn attach(&self, rule: &str) -> Result<Arc<str>, PolicyError> {
        let mut attached = self.0.attached.lock();
        check_attachable(&self.0.policy.get(), rule, "the code attaches a layer to")?;
        let name = Arc::from(rule.to_ascii_lowercase());
        attached.retain(|name| name.strong_count() > 0);
        attached.push(Arc::downgrade(&name));
        Ok(name)
    }
}

/// `role` ends the sentence "there is no rule named …, which".
fn check_attachable(compiled: &CompiledPolicy, rule: &str, role: &str) -> Result<(), PolicyError> {
    let position = compiled.position(rule).ok_or_else(|| compiled.lacks(rule, role))?;
    compiled.wiring.check_custom_parts(&compiled.policy, position as usize)
}
