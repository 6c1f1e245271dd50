//! Guards against an operator's slips. Each gives the cause and the fix.

use std::time::Duration;

use tower_weir_core::Limit;

use crate::limiter::{CompiledPolicy, needs};
use crate::policy::{Policy, Rule};

const LONGEST: Duration = Duration::from_secs(366 * 86_400);
const LONGEST_REASON: usize = 500;
/// Of the policy's rules, in the error for an unknown one.
const MOST_NAMES: usize = 30;

pub(super) fn rule<'a>(policy: &'a Policy, name: &str) -> Result<&'a Rule, String> {
    policy.rules().iter().find(|rule| rule.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names = Vec::from_iter(policy.rules().iter().take(MOST_NAMES).map(Rule::name));
        let more = if policy.rules().len() > MOST_NAMES { " and more" } else { "" };
        format!("the policy has no rule named {name:?}; it has {}{more}", names.join(", "))
    })
}

pub(super) fn length(lasts: Duration) -> Result<(), String> {
    if (Duration::from_secs(1)..=LONGEST).contains(&lasts) {
        return Ok(());
    }
    Err("it must last from a second to 366 days; what is to last longer belongs in the policy"
        .into())
}

pub(super) fn reason(reason: Option<&str>) -> Result<(), String> {
    match reason.map_or(0, str::len) {
        ..=LONGEST_REASON => Ok(()),
        _ => Err(format!("the reason is over {LONGEST_REASON} bytes; shorten it")),
    }
}

/// The limits with the algorithms that they get under this rule, if it can take them.
pub(super) fn limits(
    compiled: &CompiledPolicy,
    rule: &Rule,
    given: &[Limit],
) -> Result<Vec<Limit>, String> {
    let with_algorithm = |limit: &Limit| {
        let is_twin = |own: &Limit| own.period() == limit.period() && !own.is_in_flight();
        let twin = rule.all_limits().find(is_twin);
        let limit = rule.resolve(twin.map_or(*limit, |twin| limit.or_algorithm(twin.algorithm())));
        limit.with_algorithm(limit.algorithm())
    };
    let limits = Vec::from_iter(given.iter().map(with_algorithm));
    if limits.is_empty() {
        return Ok(limits);
    }
    let name = &rule.name;
    let is_computed = compiled.wiring.costs.contains_key(&name.to_ascii_lowercase());
    if let Some(limit) = limits.iter().find(|it| !is_computed && rule.costs_more_than(it)) {
        let cost = rule.cost;
        return Err(format!(
            "a request costs {cost} under rule {name}, so {limit} would admit none; raise it"
        ));
    }
    // The rule can take what it could have as a tier's limits.
    let as_tier = |rule: Rule| rule.tier("override", limits.clone());
    (compiled.policy.to_builder().edit_rule(name, as_tier).build())
        .and_then(|policy| needs::check(&policy, &compiled.wiring.store.shared))
        .map_err(|error| format!("rule {name} cannot take that: {}", error.message()))?;
    Ok(limits)
}
