//! Things in a valid policy that are probably not what its author meant.

mod fields;
mod issuers;
mod names;
mod resets;

use std::collections::HashMap;
use std::fmt;

use http::Method;
use tower_weir_core::{Algorithm, Limit, Period};

use super::{KeyPart, OnMissing, Pattern, Policy, PolicyError, Problem, Rule, Segment};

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
    /// nothing out, a key that callers can choose with no address rule beside it, a `reset_on` that
    /// a guesser can set off, issuers whose users share counters, a `body:` path or a `timezone` that
    /// can have no effect, and a name with an invisible or look-alike character.
    pub fn warnings(&self) -> Vec<Warning> {
        let rules = Coverage::new(self.rules());
        let located = |problem| Warning(self.origin.locate(problem));
        let mut warnings =
            Vec::from_iter(names::in_settings(&self.settings).into_iter().map(located));
        warnings.extend(issuers::taken_for_one(&self.settings.identity).map(located));
        warnings.extend(self.warn_of_each_rule(|rule| {
            let mut problems = idle_limits(rule);
            problems.extend(overshadowed_limits(rule, &rules));
            problems.extend(idle_exceptions(rule));
            problems.extend(free_key(rule, &rules));
            problems.extend(resets::open_to_guessers(rule));
            problems.extend(fields::foreign_body_paths(rule));
            problems.extend(fields::idle_time_zone(rule));
            problems.extend(names::in_rule(rule));
            problems
        }));
        warnings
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
        let rules = Coverage::new(self.rules());
        for route in routes.iter().filter(|route| rules.covering(route).all(|rule| rule.shadow)) {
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

/// Rules by the literal segments that their patterns begin with, so that a review need not compare
/// every rule with every other.
struct Coverage<'a>(HashMap<Vec<&'a str>, Vec<&'a Rule>>);

impl<'a> Coverage<'a> {
    fn new(rules: &'a [Rule]) -> Self {
        let mut index = HashMap::<_, Vec<&Rule>>::new();
        for rule in rules {
            for pattern in &rule.matches {
                let alike = index.entry(literal_start(pattern)).or_default();
                if alike.last().is_none_or(|last| last.name != rule.name) {
                    alike.push(rule);
                }
            }
        }
        Self(index)
    }

    /// The rules that match every request that `pattern` does.
    fn covering(&self, pattern: &'a Pattern) -> impl Iterator<Item = &'a Rule> {
        let start = literal_start(pattern);
        let candidates = (0..=start.len()).filter_map(move |length| self.0.get(&start[..length]));
        candidates.flatten().copied().filter(|rule| covers(rule, pattern))
    }
}

fn literal_start(pattern: &Pattern) -> Vec<&str> {
    let segments = pattern.trimmed().unwrap_or_default().iter();
    segments
        .map_while(|segment| match segment {
            Segment::Literal(text) => Some(text.as_str()),
            _ => None,
        })
        .collect()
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
            if rule.costs_more_than(limit) {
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

/// Limits that another rule, which counts the same callers on all of these requests, makes idle.
fn overshadowed_limits(rule: &Rule, rules: &Coverage<'_>) -> Vec<Problem> {
    let counts_alike = |other: &Rule| {
        other.key == rule.key
            && (other.on_missing, other.cost) == (rule.on_missing, rule.cost)
            && (other.ipv4_prefix, other.ipv6_prefix) == (rule.ipv4_prefix, rule.ipv6_prefix)
    };
    let always_holds = |other: &Rule| {
        let gives_back = !other.refund_on.is_empty() || !other.reset_on.is_empty();
        let gives_back = gives_back || other.is_estimated || rule.is_estimated;
        !other.shadow && other.tiers.is_empty() && !gives_back && (other.floor || !rule.floor)
    };
    let takes_all = |other: &Rule| {
        rule.matches.iter().all(|pattern| {
            covers(other, pattern) && !other.except.iter().any(|except| except.overlaps(pattern))
        })
    };
    // With `route`, two rules can name one request's counter differently.
    let Some(first) = rule.matches.first().filter(|_| !rule.key.contains(&KeyPart::Route)) else {
        return Vec::new();
    };
    let rivals: Vec<_> = rules
        .covering(first)
        .filter(|other| counts_alike(other) && always_holds(other))
        .filter(|other| other.name != rule.name && takes_all(other))
        .flat_map(|other| other.limit.iter().flatten().map(move |it| (other, other.resolve(*it))))
        .collect();

    let mut problems = Vec::new();
    for (field, limits) in rule.limit_lists() {
        for limit in limits.iter().map(|limit| rule.resolve(*limit)) {
            let first =
                |(_, tight): &&(_, Limit)| *tight != limit && always_binds_first(tight, &limit);
            if let Some((other, tight)) = rivals.iter().find(first) {
                let message = format_args!(
                    "{limit} can never bind, since {tight} of rule `{}` stops a caller first; lower it, or take these requests out of that rule with `except`",
                    other.name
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
    if tight.is_in_flight() || loose.is_in_flight() {
        return tight.is_in_flight() && loose.is_in_flight() && tight.amount() <= loose.amount();
    }
    let seconds = |limit: &Limit| u128::from(limit.period().duration().as_secs());
    let is_calendar_month = loose.period() == Period::MONTH
        && loose.algorithm() == Algorithm::Calendar
        && tight.period() != Period::MONTH;
    let window = if is_calendar_month { 31 * 86_400 } else { seconds(loose) };
    let amount = u128::from(tight.amount());
    let most = match tight.algorithm() {
        Algorithm::TokenBucket => u128::from(tight.capacity()) + amount * window / seconds(tight),
        _ => amount * window.div_ceil(seconds(tight)),
    };
    // However large its burst, a bucket runs dry if it is drawn on faster than it refills.
    let runs_dry = loose.algorithm() == Algorithm::TokenBucket
        && amount * window > u128::from(loose.amount()) * seconds(tight);
    most <= u128::from(loose.capacity()) && !runs_dry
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

fn free_key(rule: &Rule, rules: &Coverage<'_>) -> Option<Problem> {
    let part = rule.key.iter().find(|part| part.is_callers_choice())?;
    let is_backstop = |other: &Rule| {
        // A verified identity is as hard to come by as an address, if no request may go without.
        let is_scarce = |part: &KeyPart| match part {
            KeyPart::Ip | KeyPart::Actor => true,
            KeyPart::User | KeyPart::Client | KeyPart::Org | KeyPart::Claim(_) => {
                other.on_missing != OnMissing::Skip
            }
            _ => false,
        };
        other.key.iter().any(is_scarce)
            && other.key.iter().all(|part| is_scarce(part) || *part == KeyPart::Route)
            && other.limit_lists().any(|(_, limits)| !limits.is_empty())
            && !other.shadow
    };
    let pattern = rule.matches.iter().find(|pattern| !rules.covering(pattern).any(is_backstop))?;
    let message = format_args!(
        "callers choose `{part}` freely, and each new value is a fresh counter; add a rule with `key: ip` on `{pattern}`"
    );
    Some(Problem::new("key", message))
}
