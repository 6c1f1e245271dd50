//! Things in a valid policy that are probably not what its author meant.

use std::fmt;

use http::Method;
use tower_weir_core::{Algorithm, Limit};

use super::{KeyPart, OnMissing, Pattern, Policy, PolicyError, Problem, Rule};

/// A likely mistake. It prints like a [`PolicyError`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning(PolicyError);

impl Warning {
    /// The line, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.0.line()
    }

    /// The field, like `rules[2].key`.
    pub fn field(&self) -> Option<&str> {
        self.0.field()
    }

    /// What looks wrong, and the fix.
    pub fn message(&self) -> &str {
        self.0.message()
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Policy {
    /// Likely mistakes: a limit that can never bind or never admit, an `except` that takes
    /// nothing out, and a key that callers can choose with no address rule beside it.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warn_of_each_rule(|rule| {
            let mut problems = idle_limits(rule);
            problems.extend(idle_exceptions(rule));
            problems.extend(free_key(rule, self.rules()));
            problems
        })
    }

    /// Compares the policy with an app's routes, given with their full paths in Axum's syntax:
    /// patterns that match no route, and routes that no rule covers.
    pub fn route_warnings<'a>(
        &self,
        routes: impl IntoIterator<Item = (Method, &'a str)>,
    ) -> Vec<Warning> {
        let routes: Vec<_> = routes
            .into_iter()
            .map(|(method, path)| Pattern::of_route(Some(method), path))
            .collect();
        let mut warnings = self.warn_of_each_rule(|rule| {
            let unused = rule
                .matches
                .iter()
                .enumerate()
                .filter(|(_, pattern)| !routes.iter().any(|route| pattern.overlaps(route)));
            let problem = |(index, pattern)| {
                Problem::new(
                    format!("match[{index}]"),
                    format_args!("`{pattern}` matches no route; check its method and full path"),
                )
            };
            unused.map(problem).collect()
        });
        for route in routes
            .iter()
            .filter(|route| !self.rules().iter().any(|rule| !rule.shadow && covers(rule, route)))
        {
            let message = format_args!(
                "no rule covers `{route}`; match it, unless it is exempt or code attaches a rule to it"
            );
            warnings.push(Warning(self.origin.locate(Problem::new("rules", message))));
        }
        warnings
    }

    fn warn_of_each_rule(&self, review: impl Fn(&Rule) -> Vec<Problem>) -> Vec<Warning> {
        let mut warnings = Vec::new();
        for (index, rule) in self.rules().iter().enumerate() {
            let located = |problem: Problem| {
                Warning(self.origin.locate(problem.inside(&format!("rules[{index}]"))))
            };
            warnings.extend(review(rule).into_iter().map(located));
        }
        warnings
    }
}

fn covers(rule: &Rule, route: &Pattern) -> bool {
    rule.matches.iter().any(|pattern| pattern.covers(route))
        && !rule.except.iter().any(|except| except.covers(route))
}

fn idle_limits(rule: &Rule) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (field, limits) in rule.limit_lists() {
        let limits: Vec<Limit> = limits.iter().map(|limit| rule.resolve(*limit)).collect();
        for limit in &limits {
            if let Some(other) =
                limits.iter().find(|other| *other != limit && always_binds_first(other, limit))
            {
                let message = format_args!(
                    "{limit} can never bind, since {other} stops a caller first; lower it or remove it"
                );
                problems.push(Problem::new(&field, message));
            }
            if limit.amount() > 0 && rule.cost > limit.capacity() {
                let message = format_args!(
                    "a cost of {} never fits {limit}, so every request is denied; lower the cost",
                    rule.cost
                );
                problems.push(Problem::new(&field, message));
            }
        }
    }
    problems
}

/// Whether `tight` admits no more in one of `loose`'s periods than `loose` does. The doubling that
/// is possible across the edge of a window is left aside: nobody writes a limit to catch only that.
fn always_binds_first(tight: &Limit, loose: &Limit) -> bool {
    let seconds = |limit: &Limit| u128::from(limit.period().duration().as_secs());
    let most = match tight.algorithm() {
        Algorithm::TokenBucket => {
            u128::from(tight.capacity())
                + u128::from(tight.amount()) * seconds(loose) / seconds(tight)
        }
        _ => u128::from(tight.amount()) * seconds(loose).div_ceil(seconds(tight)),
    };
    most <= u128::from(loose.capacity())
}

fn idle_exceptions(rule: &Rule) -> impl Iterator<Item = Problem> {
    let idle = rule
        .except
        .iter()
        .enumerate()
        .filter(|(_, except)| !rule.matches.iter().any(|pattern| pattern.overlaps(except)));
    idle.map(|(index, except)| {
        Problem::new(
            format!("except[{index}]"),
            format_args!(
                "`{except}` is not within `match`, so it takes nothing out; check its path"
            ),
        )
    })
}

fn free_key(rule: &Rule, rules: &[Rule]) -> Option<Problem> {
    let part = rule.key.iter().find(|part| part.is_callers_choice())?;
    let is_backstop = |other: &&Rule| {
        let by_address = other.key.contains(&KeyPart::Ip)
            || other.key.contains(&KeyPart::Actor)
            || other.on_missing == OnMissing::Ip;
        by_address && !other.shadow && !other.key.iter().any(KeyPart::is_callers_choice)
    };
    let pattern = rule
        .matches
        .iter()
        .find(|pattern| !rules.iter().filter(is_backstop).any(|other| covers(other, pattern)))?;
    let message = format_args!(
        "callers choose `{part}` freely, and each new value is a fresh counter; add a rule with `key: ip` on `{pattern}`"
    );
    Some(Problem::new("key", message))
}
