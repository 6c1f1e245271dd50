//! A pattern that is accepted matches the paths it describes, and an `except` is refused only if
//! it matches them too. The input is two lines: a `match` and an `except`.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tower_weir::Policy;
use tower_weir::policy::{PolicyError, Rule};
use weir_fuzz::{PLENTY, RELOADED, decide, request, subject};

fn policy(rule: Rule) -> Result<Policy, PolicyError> {
    Policy::builder().rule(rule.limit(PLENTY)).build()
}

/// A method and path that the pattern describes, where Axum's router agrees that it does.
fn example(pattern: &str) -> Option<(String, String)> {
    let mut words = pattern.split_whitespace().rev();
    let (template, method) = (words.next()?, words.next().unwrap_or("GET").to_uppercase());
    if template == "*" {
        return Some((method, "/any/path".into()));
    }
    let fill = |segment: &str| match (segment.find('{'), segment.rfind('}')) {
        (Some(start), Some(end)) if start < end => {
            format!("{}7{}", &segment[..start], &segment[end + 1..])
        }
        _ => segment.to_owned(),
    };
    let path = Vec::from_iter(template.split('/').map(fill)).join("/");
    // matchit panics on a 26th parameter.
    let mut router = Some(matchit::Router::new()).filter(|_| template.matches('{').count() < 26)?;
    router.insert(template, ()).ok()?;
    router.at(&path).is_ok().then_some((method, path))
}

fn counts(policy: Policy, (method, path): &(String, String)) -> Option<bool> {
    RELOADED.reload(policy).unwrap();
    Some(subject(&decide(&RELOADED, request(method, path)?), "rule").is_some())
}

fuzz_target!(|text: &str| {
    let (pattern, except) = text.split_once('\n').unwrap_or((text, "/"));
    let matching = |pattern| Rule::new("rule").matches(pattern);
    let Ok(alone) = policy(matching(pattern)) else { return };
    let with_itself = policy(matching(pattern).except(pattern)).unwrap_err();
    assert_eq!(with_itself.field(), Some("rules[0].except"));

    let Some(example) = example(pattern) else { return };
    assert_ne!(counts(alone, &example), Some(false), "{example:?}");

    let Ok(except_alone) = policy(matching(except)) else { return };
    let Some(excepted) = counts(except_alone, &example) else { return };
    match policy(matching(pattern).except(except)) {
        Ok(both) => assert!(excepted || counts(both, &example) == Some(true), "{example:?}"),
        Err(error) => assert!(excepted, "{error}, but it does not match {example:?}"),
    }
});
