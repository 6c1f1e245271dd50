//! Refuses a policy that needs more than its store can do.

use tower_weir_core::{Algorithm, Capability, Store};

use crate::policy::{Policy, PolicyError, Problem, Rule, Settings};

pub(super) fn check(policy: &Policy, store: &dyn Store) -> Result<(), PolicyError> {
    for (position, rule) in policy.rules().iter().enumerate() {
        for (capability, what) in of_rule(rule, &policy.settings) {
            if !store.supports(capability) {
                let fix = format_args!(
                    "the store cannot do {what}; leave that out, or use a store that supports \
                     `Capability::{capability:?}`"
                );
                return Err(policy.origin.locate(Problem::new(format!("rules[{position}]"), fix)));
            }
        }
    }
    Ok(())
}

fn of_rule(rule: &Rule, settings: &Settings) -> impl Iterator<Item = (Capability, &'static str)> {
    let has = |algorithm| rule.all_limits().any(|limit| limit.algorithm() == algorithm);
    let is_local = rule.timezone.is_some()
        || settings.timezone.is_some()
        || !settings.identity.billing_day.is_empty();
    let needs = [
        (
            is_local && has(Algorithm::Calendar),
            Capability::LocalCalendar,
            "`timezone` or `billing_day`",
        ),
        (has(Algorithm::InFlight), Capability::InFlight, "limits in flight"),
        (
            rule.max_wait.is_some() && rule.ban.is_some(),
            Capability::Patience,
            "`max_wait` with `ban`",
        ),
    ];
    needs.into_iter().filter(|(needed, ..)| *needed).map(|(_, capability, what)| (capability, what))
}
