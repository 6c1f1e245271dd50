//! What is exported, and what is said of the rest.

use std::fs;

use super::rig::{export, floor};
use crate::support::{Folder, repository};

#[test]
fn each_rule_that_is_left_out_is_named_with_the_reason() {
    let wall = |fields| floor(&format!("match: '*', limit: 5/minute, {fields}"));
    for (policy, why) in [
        (wall("").replace("floor: true,", ""), "not a floor"),
        (wall("").replace("key: ip", "key: actor"), "not keyed by `ip` alone"),
        (wall("").replace("key: ip", "key: [ip, route]"), "not keyed by `ip` alone"),
        (wall("").replace("key: ip", "key: global"), "not keyed by `ip` alone"),
        (wall("shadow: true"), "a shadow"),
        (wall("refund_on: 5xx"), "`refund_on`"),
        (wall("cost: {estimate: 1}"), "an estimate"),
        (wall("max_wait: 1s"), "`max_wait`"),
        (wall("reset_on: 2xx"), "`reset_on`"),
        (wall("on_store_error: allow"), "`on_store_error`"),
        (wall("tiers: {partner: unlimited}"), "some callers have no limit on their rate"),
        (floor("match: '*', limit: unlimited"), "some callers have no limit on their rate"),
        (floor("match: '*', limit: 3 in flight"), "some callers have no limit on their rate"),
        (wall("tiers: {gold: 3 in flight}"), "some callers have no limit on their rate"),
        (floor("limit: 5/minute"), "with no `match`"),
    ] {
        for target in ["nginx", "aws-waf"] {
            let ran = export(target, &policy);
            assert!(ran.stderr.contains(&format!("not exported: wall ({why}")), "{policy}{ran:?}");
            assert!(ran.stderr.contains("no rule was exported"), "{ran:?}");
            let text = ran.ok();
            assert!(text == "[]\n" || text.lines().all(|line| line.starts_with('#')), "{text}");
        }
    }
}

/// Leased units are spent in the window that was charged for them, so the same wall is safe.
#[test]
fn a_lease_changes_no_wall() {
    for target in ["nginx", "aws-waf"] {
        let of = |lease| {
            export(target, &floor(&format!("match: '*', limit: 5000/minute, lease: {lease}"))).ok()
        };
        assert!(of(true).contains("wall"));
        assert_eq!(of(true), of(false));
    }
}

#[test]
fn places_in_flight_beside_a_rate_change_no_wall() {
    for target in ["nginx", "aws-waf"] {
        let of = |limit| export(target, &floor(&format!("match: '*', limit: {limit}"))).ok();
        assert_eq!(of("[1 in flight, 500/minute]"), of("500/minute"));
    }
}

#[test]
fn the_top_of_the_snippet_names_the_roles_that_the_edge_cannot_see() {
    let policy =
        floor("match: '*', limit: 5/minute") + "bypass: {roles: staff, internal_roles: ops}";
    let ran = export("nginx", &policy);
    assert_eq!(ran.stderr, "");
    let (top, _) = ran.stdout.split_once("\n\n").unwrap();
    assert!(top.contains("cannot know") && top.contains(r#"internal_roles ("ops")"#), "{top}");
    assert!(!top.contains("staff"), "that role lifts no floor");
}

#[test]
fn wrong_arguments_and_policies_print_no_rules() {
    let policy = floor("match: '*', limit: 5/minute");
    export("haproxy", &policy).fails(2, "aws-waf");
    export("aws-waf --zones-only", &policy).fails(2, "is for nginx");
    export("nginx", "rules: [{name: a}]").fails(1, "limits.yml:1");
    Folder::new().run("export nginx").fails(2, "--policy");
}

#[test]
fn the_marketplace_s_exports_are_in_step_with_its_policy() {
    let read =
        |name| fs::read_to_string(repository().join("examples/marketplace").join(name)).unwrap();
    for (target, file) in [("nginx", "edge/nginx.conf"), ("aws-waf", "edge/aws-waf.json")] {
        let fix =
            format!("in examples/marketplace: weir export {target} --policy limits.yml > {file}");
        assert_eq!(export(target, &read("limits.yml")).ok(), read(file), "{fix}");
    }
}
