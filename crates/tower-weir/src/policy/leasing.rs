//! What a rule with `lease: true` cannot have.

use tower_weir_core::Algorithm;

use super::{Problem, Rule};

pub(super) fn check(rule: &Rule) -> Result<(), Problem> {
    match obstacle(rule).filter(|_| rule.lease) {
        Some(cause) => Err(Problem::new("lease", format_args!("{cause}, or leave `lease` out"))),
        None => Ok(()),
    }
}

/// The cause, and the first of two fixes.
fn obstacle(rule: &Rule) -> Option<String> {
    let of_limit = rule.all_limits().find_map(|limit| match limit.algorithm() {
        Algorithm::Fixed | Algorithm::Calendar => None,
        Algorithm::InFlight => {
            Some(format!("the places of `{limit}` cannot be leased; give them a rule of their own"))
        }
        other => Some(format!(
            "`{limit}` is {other}, and only a window can be leased; use `algorithm: fixed` or `calendar`"
        )),
    });
    let ban =
        "a process that holds leased units would not see a ban; give the ban a rule of its own";
    let reset =
        "other processes would go on spending units leased before a reset; remove `reset_on`";
    of_limit
        .or_else(|| rule.ban.map(|_| ban.to_owned()))
        .or_else(|| (!rule.reset_on.is_empty()).then(|| reset.to_owned()))
}
