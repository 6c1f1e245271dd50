//! The forms that a rule takes under an override or a block, each made when first needed.

use std::sync::{Arc, OnceLock};

use tower_weir_core::{Limit, Period};

use crate::plan::CompiledRule;
use crate::plan::tiers::{TierLimits, Tiers};
use crate::policy::Settings;

pub(super) struct Variants {
    pub(super) settings: Arc<Settings>,
    /// Both in the policy's order.
    shadows: Vec<OnceLock<Arc<Tiers>>>,
    closed: Vec<OnceLock<Arc<TierLimits>>>,
}

impl Variants {
    pub(super) fn new(settings: &Arc<Settings>) -> Self {
        Self {
            settings: settings.clone(),
            shadows: vec![OnceLock::new(); settings.rules.len()],
            closed: vec![OnceLock::new(); settings.rules.len()],
        }
    }

    /// The rule and all its tiers, as a shadow.
    pub(super) fn shadow(&self, rule: &CompiledRule) -> Arc<Tiers> {
        let make = || Tiers::new(self.copy(rule, true), self.settings.default_tier.as_deref());
        self.shadows[rule.position].get_or_init(|| Arc::new(make())).clone()
    }

    /// The rule as no shadow, with a limit that admits nothing.
    pub(super) fn closed(&self, rule: &CompiledRule) -> Arc<TierLimits> {
        let nothing = Limit::new(0, Period::SECOND).ok();
        let make = || TierLimits::new(&Arc::new(self.copy(rule, false)), None, nothing.as_slice());
        self.closed[rule.position].get_or_init(make).clone()
    }

    fn copy(&self, rule: &CompiledRule, is_shadow: bool) -> CompiledRule {
        let mut copy =
            CompiledRule::new(&self.settings, rule.position, &rule.store, rule.cost.clone());
        copy.written.shadow = is_shadow;
        // A ban that was earned with no refusal would shut the caller out once the override ends.
        copy.written.ban.take_if(|_| is_shadow);
        copy
    }
}
