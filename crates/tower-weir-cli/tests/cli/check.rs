//! `weir check`.

use serde_json::{Value, json};

use crate::support::{Folder, clauses, columns};

fn warnings(rules: &str) -> Vec<String> {
    clauses(&Folder::with_policy(format!("rules: [{rules}]")).run("check limits.yml --json").json())
}

#[test]
fn an_error_has_its_line_and_fix_and_exits_with_1() {
    let folder = Folder::with_policy("rules:\n- name: a\n  match: /users/:id\n  limit: 5/minute\n");
    folder.run("check limits.yml").fails(1, "error: limits.yml:3: rules[0].match: `:id` is not");
    let ran = folder.run("check limits.yml --json");
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!((ran.code, &report["valid"]), (1, &json!(false)));
    assert_eq!(columns(&report["errors"], &["line", "field"]), json!([[3, "rules[0].match"]]));
}

#[test]
fn the_file_is_named_once_with_or_without_the_flag() {
    let folder = Folder::with_policy("rules: [{name: a, limit: 5/minute}]");
    let valid = "limits.yml is valid: 1 rule, 0 warnings\n";
    assert_eq!(folder.run("check --policy limits.yml").ok(), valid);
    folder.run("check").fails(2, "<FILE>");
    folder.run("check limits.yml --policy limits.yml").fails(2, "cannot be used with");
}

#[test]
fn a_warning_fails_only_under_strict_and_no_secret_is_needed() {
    let folder = Folder::with_policy(
        "identity: {jwt: {secret_env: NO_SUCH_SECRET}}
rules:
  - name: a
    limit: [10/minute, 600/hour]",
    );
    assert_eq!(
        folder.run("check limits.yml").ok(),
        "warning: limits.yml:4: rules[0].limit: 600/hour can never bind, since 10/minute stops a \
         caller first; lower it or remove it\nlimits.yml is valid: 1 rule, 1 warning\n"
    );
    assert_eq!(folder.run("check limits.yml --strict").code, 1);
}

#[test]
fn only_a_limit_that_can_never_bind_is_warned_of() {
    let bucket = "{limit: 1/second, algorithm: token-bucket, burst: 100}";
    for (limits, idle) in [
        ("10/minute, 599/hour".to_owned(), None),
        ("100/second, 50/minute".to_owned(), Some("100/second")),
        ("1000/day, 30000/month".to_owned(), None),
        ("1000/day, 31000/month".to_owned(), Some("31000/month")),
        (format!("{bucket}, 90/minute"), None),
        (format!("{bucket}, 60/minute"), Some("1/second")),
        (format!("{bucket}, 160/minute"), Some("160/minute")),
    ] {
        let expected = Vec::from_iter(idle.map(|limit| format!("{limit} can never bind")));
        assert_eq!(warnings(&format!("{{name: a, limit: [{limits}]}}")), expected, "{limits}");
    }
    assert_eq!(warnings("{name: a, cost: 9, limit: 5/hour}"), ["a cost of 9 never fits 5/hour"]);
}

#[test]
fn a_limit_behind_a_tighter_rule_on_the_same_key_can_never_bind() {
    let beside = |other: &str| {
        let search =
            "{name: search, match: GET /search, limit: 60/minute, tiers: {pro: 600/minute}}";
        warnings(&format!("{search}, {{name: all, limit: 100/minute, {other}}}"))
    };
    assert_eq!(beside("match: '*'"), ["600/minute can never bind"]);
    for other in [
        "match: POST *",
        "match: '*', key: ip",
        "match: '*', except: /search",
        "match: '*', shadow: true",
        "match: '*', refund_on: 2xx",
        "match: '*', tiers: {pro: unlimited}",
    ] {
        assert_eq!(beside(other), [""; 0], "{other}");
    }
}

#[test]
fn a_key_that_callers_choose_needs_a_rule_that_they_cannot_dodge() {
    for (other, is_enough) in [
        ("match: '*', key: ip, limit: 99/hour", true),
        ("match: '/v1/{*rest}', key: [ip, route], limit: 99/hour", true),
        ("match: '*', key: user, limit: 99/hour", true),
        ("match: '*', key: user, on_missing: skip, limit: 99/hour", false),
        ("match: /other, key: ip, limit: 99/hour", false),
        ("match: '*', key: ip, limit: 99/hour, shadow: true", false),
        ("match: '*', key: ip, limit: unlimited", false),
        ("match: '*', key: [ip, 'custom:email'], limit: 99/hour", false),
        ("match: '*', key: global, limit: 99/hour", false),
    ] {
        let keyed = "{name: a, match: /v1/a, key: 'header:x-api-key', limit: 5/hour}";
        let expected = (!is_enough).then_some("callers choose `header:x-api-key` freely");
        let found = warnings(&format!("{keyed}, {{name: b, {other}}}"));
        assert_eq!(found, Vec::from_iter(expected), "{other}");
    }
}

#[test]
fn a_reset_on_success_needs_a_key_that_names_the_account() {
    for (fields, is_open) in [
        ("key: ip, reset_on: 2xx", true),
        ("reset_on: 204", true),
        ("key: [ip, route], reset_on: 303", true),
        ("key: client, reset_on: 2xx", true),
        ("key: org, reset_on: 2xx", true),
        ("key: global, reset_on: 2xx", true),
        ("key: user, on_missing: ip, reset_on: 2xx", true),
        ("key: user, reset_on: 2xx", false),
        ("key: [ip, 'custom:email'], on_missing: ip, reset_on: 2xx", false),
        ("key: ip, reset_on: 5xx", false),
        ("key: ip, refund_on: 2xx", false),
    ] {
        let warning = "a guesser can clear this counter with a success of their own";
        let found = warnings(&format!("{{name: a, match: POST /login, limit: 5/15m, {fields}}}"));
        assert_eq!(found, Vec::from_iter(is_open.then_some(warning)), "{fields}");
    }
}
