//! The rules for AWS WAF. Nothing here reaches AWS: botocore carries the API's model.

use serde_json::{Value, json};
use weir_tests::program;

use super::rig::{COUNTED, NOT_COUNTED, closed_routes, export, floor, greediest_traffic};
use crate::support::{Folder, Ran, repository};

fn check_against_model(rules: &Value, requests: &[&str]) -> Ran {
    let folder = Folder::new();
    let mut python = program("python3");
    python
        .args(["-c", include_str!("aws_waf.py")])
        .arg(folder.write("rules.json", rules.to_string()));
    // scripts/test installs botocore there.
    Ran::of(python.args(requests).env("PYTHONPATH", repository().join("target/botocore")))
}

fn rate(rule: &Value) -> &Value {
    &rule["Statement"]["RateBasedStatement"]
}

#[test]
fn the_scope_has_what_the_policy_counts_and_nothing_that_it_does_not() {
    let rules = export("aws-waf", &closed_routes()).json();
    let requests = [&COUNTED[..], &NOT_COUNTED].concat();
    let counted = check_against_model(&rules, &requests).json();
    for (position, request) in requests.iter().enumerate() {
        assert_eq!(counted[position], position < COUNTED.len(), "{request}");
    }
}

#[test]
fn the_check_against_the_model_can_fail() {
    for (field, wrong, saying) in
        [("Limit", json!(9), "valid min"), ("AggregateKeyType", json!("ADDRESS"), "ADDRESS")]
    {
        let mut rules = export("aws-waf", &floor("match: '*', limit: 5/minute")).json();
        rules[0]["Statement"]["RateBasedStatement"][field] = wrong;
        check_against_model(&rules, &[]).fails(1, saying);
    }
}

#[tokio::test]
async fn no_window_of_admitted_traffic_reaches_the_limit() {
    for traffic in greediest_traffic().await {
        let rules = export("aws-waf", &traffic.policy).json();
        let number = |field| rate(&rules[0])[field].as_u64().unwrap();
        let (window, limit) = (number("EvaluationWindowSec") * 1_000, number("Limit"));
        let from = |start: &u64| {
            traffic.admitted.iter().filter(|time| (*start..start + window).contains(time)).count()
        };
        let most = traffic.admitted.iter().map(from).max().unwrap() as u64;
        assert!(most < limit, "{most} of {limit} under {}", traffic.policy);
    }
}

#[test]
fn the_limit_is_a_tenth_over_the_most_that_a_window_can_hold() {
    for (fields, window, limit) in [
        ("limit: 100/minute", 60, 220),
        ("limit: 100/minute, algorithm: sliding", 60, 110),
        ("limit: {limit: 100/minute, algorithm: token-bucket, burst: 20}", 60, 132),
        ("limit: 10/second", 60, 671),
        ("limit: [10/second, 100/hour]", 600, 220),
        ("limit: 100/5m, cost: 2", 300, 110),
        ("limit: 1/day", 600, 10),
    ] {
        let rules = export("aws-waf", &floor(&format!("match: '*', {fields}"))).json();
        let expected =
            json!({"AggregateKeyType": "IP", "EvaluationWindowSec": window, "Limit": limit});
        assert_eq!(rate(&rules[0]), &expected, "{fields}");
        assert_eq!(rules[0]["Action"]["Block"]["CustomResponse"]["ResponseCode"], 429);
    }
}

#[test]
fn no_setting_keys_a_rule_on_a_header_and_the_reader_is_told_what_was_not_tried() {
    for client_ip in ["{hops: 2}", "{header: cf-connecting-ip}", "{trusted_proxies: [10.0.0.0/8]}"]
    {
        let policy = format!("{}client_ip: {client_ip}", floor("match: '*', limit: 50/minute"));
        let ran = export("aws-waf", &policy);
        for words in ["was not run on AWS", "Its place among your proxies"] {
            assert!(ran.stderr.contains(words), "{ran:?}");
        }
        assert!(!ran.stdout.to_lowercase().contains("forwarded"), "{ran:?}");
        assert_eq!(rate(&ran.json()[0])["AggregateKeyType"], "IP");
    }
}

#[test]
fn what_is_past_a_quota_is_named_and_the_rest_fits_the_model() {
    let rule = |name: &str, matches: Value, limit: &str| json!({"name": name, "floor": true, "key": "ip", "match": matches, "limit": limit});
    let routes = |count, width| (0..count).map(|n| format!("/{n:0width$}")).collect::<Value>();
    let long = format!("/{}", "a".repeat(200));
    let mut rules = vec![
        rule("packed", routes(60, 8), "5/minute"),
        rule("huge", json!("*"), "1000000000/minute"),
        rule("wide", routes(1_700, 100), "5/minute"),
        rule("partly", json!([long, "/short"]), "5/minute"),
        rule("excepting", json!("*"), "5/minute"),
    ];
    rules[4]["except"] = json!(long);
    let longest = "n".repeat(100);
    let names = ["a.b", "a:b", "a_b", "a-b", "All", ":", "x", &longest, "eleventh"];
    rules.extend(names.map(|name| rule(name, json!("GET *"), "1/day")));

    let ran = export("aws-waf", &json!({"rules": rules}).to_string());
    for named in [
        "huge (WAF's limits end",
        "wide (too many patterns",
        "a` of partly (too long",
        "excepting (an `except`",
        "eleventh (a web ACL takes ten",
    ] {
        assert!(ran.stderr.contains(named), "{named}: {}", ran.stderr);
    }
    let rules = ran.json();
    assert_eq!(rules.as_array().unwrap().len(), 10);
    let counted = check_against_model(&rules, &["GET /00000000", "GET /00000059", "GET /00000060"]);
    assert_eq!(counted.json(), json!([true, true, false]));
}
