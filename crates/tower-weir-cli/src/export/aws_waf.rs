//! The export for AWS WAF: a list of rate-based rules, as the `Rules` of a web ACL.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};
use tower_weir::policy::{Edge, EdgePattern, EdgeRule};

use super::names::identifier;
use super::remarks::{Omissions, wrapped};

const WINDOWS: [u64; 4] = [60, 120, 300, 600];
const LEAST_LIMIT: u64 = 10;
const GREATEST_LIMIT: u64 = 2_000_000_000;
const MOST_RULES: usize = 10;
const LONGEST_REGEX: usize = 200;
const LONGEST_NAME: usize = 100;
/// In capacity units: the most for a web ACL, and what a rate rule and an expression take.
const MOST_CAPACITY: usize = 5_000;
const RULE_CAPACITY: usize = 2;
const REGEX_CAPACITY: usize = 3;

/// What the reader should know before using the rules.
pub(super) fn preface(edge: &Edge, unknowns: &[String]) -> String {
    let networks = (!edge.exempt_networks().is_empty()).then_some(
        "Bypassed networks and trusted proxies, which WAF can name only in an IP set of your own. \
         It counts them, as the policy's floors count bypassed networks.",
    );
    let unknowns = unknowns.iter().map(String::as_str).chain(networks);
    let opening = "This export is tested against AWS's published API model, but was not run on AWS. \
        Try the rules with the action Count first. They count the address that connects, never a \
        header, so put the web ACL on your outermost proxy. What the edge cannot know:";
    wrapped("", "", opening) + &unknowns.map(|it| wrapped("- ", "  ", it)).collect::<String>()
}

/// The JSON, and the number of rules in it.
pub(super) fn export(edge: &Edge, omissions: &mut Omissions) -> anyhow::Result<(String, usize)> {
    let (mut rules, mut capacity) = (Vec::new(), 0);
    let fits = |it: &EdgePattern| it.path_regex().is_none_or(|it| fits_anchored(it.len()));
    for rule in edge.rules() {
        let Some(matches) = omissions.fitting_matches(rule, fits) else { continue };
        let (window, limit) = window_and_limit(rule);
        let scope = scope(&matches, rule.except());
        let needed = RULE_CAPACITY + REGEX_CAPACITY * scope.as_ref().map_or(0, count_regexes);
        if limit > GREATEST_LIMIT {
            omissions.add(rule.name(), "WAF's limits end at 2,000,000,000");
        } else if rules.len() == MOST_RULES {
            omissions.add(rule.name(), "a web ACL takes ten rate rules");
        } else if capacity + needed > MOST_CAPACITY {
            omissions.add(rule.name(), "too many patterns for a web ACL's capacity");
        } else {
            capacity += needed;
            rules.push(rate_rule(rule, rules.len(), window, limit, scope));
        }
    }
    Ok((serde_json::to_string_pretty(&rules)? + "\n", rules.len()))
}

/// The longest window that needs no higher limit than the shortest does.
fn window_and_limit(rule: &EdgeRule) -> (u64, u64) {
    let limit = |window| {
        let most = rule.most_requests_in(Duration::from_secs(window));
        // WAF estimates a rate, and so may act a little under its limit.
        most.saturating_add(most.div_ceil(10)).max(LEAST_LIMIT)
    };
    let lowest = limit(WINDOWS[0]);
    (WINDOWS.into_iter().rfind(|window| limit(*window) == lowest).unwrap_or(WINDOWS[0]), lowest)
}

fn rate_rule(
    rule: &EdgeRule,
    priority: usize,
    window: u64,
    limit: u64,
    scope: Option<Value>,
) -> Value {
    // The other way to name an address, `FORWARDED_IP`, reads an entry that the caller wrote.
    let mut rate = json!({"AggregateKeyType": "IP", "EvaluationWindowSec": window, "Limit": limit});
    if let Some(scope) = scope {
        rate["ScopeDownStatement"] = scope;
    }
    let name = identifier(rule, LONGEST_NAME);
    json!({
        "Action": {"Block": {"CustomResponse": {"ResponseCode": 429}}},
        "Name": name,
        "Priority": priority,
        "Statement": {"RateBasedStatement": rate},
        "VisibilityConfig": {
            "CloudWatchMetricsEnabled": true,
            "MetricName": name,
            "SampledRequestsEnabled": true,
        },
    })
}

/// Which requests are counted; `None` for all.
fn scope(matches: &[&EdgePattern], except: &[EdgePattern]) -> Option<Value> {
    let takes_all = |it: &&EdgePattern| it.method_regex().is_none() && it.path_regex().is_none();
    let matched =
        if matches.iter().any(takes_all) { None } else { any_of(matches.iter().copied()) };
    let excepted = any_of(except.iter()).map(|it| json!({"NotStatement": {"Statement": it}}));
    joined("AndStatement", matched.into_iter().chain(excepted))
}

/// Patterns of one method share its statement, and as few expressions as will hold their paths.
fn any_of<'a>(patterns: impl Iterator<Item = &'a EdgePattern>) -> Option<Value> {
    let mut by_method = BTreeMap::<_, Vec<String>>::new();
    for pattern in patterns {
        let path = pattern.path_regex().unwrap_or_else(|| ".*".into());
        let paths = by_method.entry(pattern.method_regex()).or_default();
        match paths.last_mut().filter(|last| fits_anchored(last.len() + 1 + path.len())) {
            Some(last) => last.extend(["|", &path]),
            None => paths.push(path),
        }
    }
    let statements = by_method.into_iter().filter_map(|(method, paths)| {
        let path = joined("OrStatement", paths.iter().map(|path| regex_match("UriPath", path)));
        let method = method.map(|method| regex_match("Method", &method));
        joined("AndStatement", method.into_iter().chain(path))
    });
    joined("OrStatement", statements)
}

/// WAF refuses an `AndStatement` or `OrStatement` of fewer than two.
fn joined(kind: &str, statements: impl Iterator<Item = Value>) -> Option<Value> {
    let mut statements: Vec<_> = statements.collect();
    if statements.len() < 2 {
        statements.pop()
    } else {
        Some(json!({kind: {"Statements": statements}}))
    }
}

fn anchored(regex: &str) -> String {
    format!("^(?:{regex})$")
}

fn fits_anchored(length: usize) -> bool {
    length + anchored("").len() <= LONGEST_REGEX
}

/// The field is taken as sent: WAF's decoding would make a slash of `%2F`, as the policy never does.
fn regex_match(field: &str, regex: &str) -> Value {
    json!({"RegexMatchStatement": {
        "FieldToMatch": {field: {}},
        "RegexString": anchored(regex),
        "TextTransformations": [{"Priority": 0, "Type": "NONE"}],
    }})
}

fn count_regexes(statement: &Value) -> usize {
    match statement {
        Value::Object(fields) if fields.contains_key("RegexMatchStatement") => 1,
        Value::Object(fields) => fields.values().map(count_regexes).sum(),
        Value::Array(items) => items.iter().map(count_regexes).sum(),
        _ => 0,
    }
}
