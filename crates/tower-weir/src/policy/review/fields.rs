//! Settings that load, and then find or change nothing.

use tower_weir_core::Algorithm;

use crate::policy::{KeyPart, Problem, Rule};

/// A path in the syntax of JSONPath or JavaScript is taken for one odd name.
pub(super) fn foreign_body_paths(rule: &Rule) -> impl Iterator<Item = Problem> {
    let is_foreign = |name: &str| {
        !name.starts_with('/')
            && (name.starts_with("$.") || name.contains("].") || name.contains(".."))
    };
    let unread =
        rule.key.iter().filter(move |part| matches!(part, KeyPart::Body(name) if is_foreign(name)));
    unread.map(|part| {
        let message = format_args!(
            "`{part}` will not find its field in JSON; write a name, a dotted path like `user.email`, \
             or a pointer like `/users/0/email`"
        );
        Problem::new("key", message)
    })
}

pub(super) fn idle_time_zone(rule: &Rule) -> Option<Problem> {
    let has_calendar = rule.all_limits().any(|limit| limit.algorithm() == Algorithm::Calendar);
    let message = "only `calendar` limits follow a zone, and this rule has none; add \
                   `algorithm: calendar`, or leave `timezone` out";
    (rule.timezone.is_some() && !has_calendar).then(|| Problem::new("timezone", message))
}
