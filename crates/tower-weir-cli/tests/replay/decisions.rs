//! The policy's features on the log's clock, and what the report admits that it cannot show.

use serde_json::json;

use crate::support::{ONE_A_MINUTE, Replay, at, counts, line, note_kinds, replay, text, top};

#[test]
fn windows_follow_the_clock_of_the_log() {
    for (algorithm, denied) in [("fixed", 0), ("calendar", 1), ("sliding", 1), ("token-bucket", 1)]
    {
        let policy =
            format!("rules: [{{name: r, match: '*', limit: 2/minute, algorithm: {algorithm}}}]");
        let report = replay(&policy, at([30, 89, 95, 95]));
        assert_eq!(report["denied"], denied, "{algorithm}");
    }
}

#[test]
fn the_logged_status_refunds_and_resets() {
    let statuses = |statuses: &[u16]| -> String {
        statuses.iter().map(|status| line(0, "203.0.113.7", "POST /login", *status)).collect()
    };
    let rule = |settle| {
        format!("rules: [{{name: r, match: POST /login, key: ip, limit: 2/15m, {settle}}}]")
    };
    let refunded =
        replay(&rule("refund_on: [422, 5xx]"), statuses(&[422, 503, 200, 500, 200, 422]));
    assert_eq!(counts(&refunded, ["admitted", "denied"]), [5, 1]);
    let reset = replay(&rule("reset_on: 2xx"), statuses(&[401, 200, 401, 401, 200]));
    assert_eq!(counts(&reset, ["admitted", "denied"]), [4, 1]);
}

#[test]
fn a_ban_outlasts_the_window() {
    let policy =
        "rules: [{name: r, match: '*', limit: 1/minute, ban: {after: 2, within: 1m, for: 1h}}]";
    let report = replay(policy, at([0, 1, 2, 600, 3_700]));
    assert_eq!(counts(&report, ["admitted", "denied", "banned"]), [2, 3, 2]);
}

#[test]
fn a_request_that_two_rules_deny_counts_once_for_the_longer_wait() {
    let policy = "rules:
      - {name: short, match: '*', key: ip, limit: [1/minute, 100/day]}
      - {name: long, match: /, key: global, limit: 1/hour}";
    let report = replay(policy, at([0, 1]) + &line(2, "203.0.113.7", "GET /other", 200));
    assert_eq!(top(&report["denials"]), ["short ip:203.0.113.7 1", "long global 1"]);
    assert_eq!(counts(&report["rules"][0], ["requests", "denied"]), [3, 1]);
    assert_eq!(counts(&report["rules"][1], ["requests", "denied"]), [2, 1]);
}

#[test]
fn shadow_rules_deny_nothing_and_are_reported_apart() {
    let policy = "rules:
      - {name: real, match: '*', key: ip, limit: 4/minute}
      - {name: trial, match: '*', key: ip, limit: [1/minute, 1/hour], shadow: true}
      - {name: mild, match: '*', key: ip, limit: 3/minute, shadow: true}";
    let report = replay(policy, at(0..6));
    assert_eq!(counts(&report, ["admitted", "denied", "shadow_denied"]), [4, 2, 3]);
    assert_eq!(top(&report["shadow_denials"]), ["trial ip:203.0.113.7 3", "mild ip:203.0.113.7 1"]);
    assert_eq!(counts(&report["shadow_denials"], ["requests", "subjects"]), [3, 1]);
    assert_eq!(report["rules"][1]["shadow"], true);
}

#[test]
fn a_comparison_names_who_is_newly_denied_and_newly_admitted() {
    let policy = |search: u32, export: &str| {
        format!(
            "rules:
              - {{name: search, match: /search, limit: {search}/minute}}
              - {{match: /export, {export}}}"
        )
    };
    let log = [
        ("192.0.2.1 alice", "GET /search", 6),
        ("192.0.2.2 bob", "GET /export", 4),
        ("192.0.2.3", "GET /search", 2),
    ]
    .map(|(who, request, times)| line(0, who, request, 200).repeat(times));
    let replay = Replay::of(&policy(2, "name: export, limit: 3/minute"))
        .baseline(&policy(5, "name: download, limit: 1/minute"))
        .log("a.log", log.concat());
    let report = replay.json();
    assert_eq!(counts(&report, ["requests", "denied"]), [12, 5]);
    assert_eq!(counts(&report["baseline"], ["admitted", "denied"]), [8, 4]);
    assert_eq!(top(&report["newly_denied"]), ["search user:alice 3"]);
    assert_eq!(top(&report["newly_admitted"]), ["download user:bob 2"]);
    assert_eq!(report["timeline"]["points"][0]["baseline_denied"], 4);
    assert!(replay.text(&[]).contains("download (removed)"));
}

#[test]
fn a_key_that_the_log_lacks_is_not_a_denial() {
    let policy = "rules:
      - {name: mine, match: /me, key: user, limit: 1/minute}
      - {name: team, match: /team, key: org, on_missing: skip, limit: 1/minute}";
    let log = ["GET /me", "GET /me", "GET /team", "GET /team"]
        .map(|request| line(0, "203.0.113.7", request, 200));
    let report = Replay::of(policy).baseline(ONE_A_MINUTE).log("a.log", log.concat()).json();
    assert_eq!(counts(&report, ["admitted", "denied", "identity_missing"]), [2, 0, 2]);
    assert_eq!(counts(&report["rules"][0], ["requests", "identity_missing"]), [2, 2]);
    assert_eq!(
        [&report["newly_denied"]["requests"], &report["newly_admitted"]["requests"]],
        [0, 2]
    );
    assert_eq!(note_kinds(&report), ["identity_missing", "key_not_logged", "key_not_logged"]);
    let message = text(&report["notes"][2]["message"]);
    assert!(
        message.starts_with("No line has `org`") && message.ends_with("Rule: team."),
        "{message}"
    );
}

#[test]
fn only_rules_without_match_are_named_as_not_replayed() {
    let policy = "rules:
      - {name: attached, key: user, limit: 0/minute}
      - {name: idle, match: POST /, key: ip, limit: 0/minute}";
    let report = replay(policy, at([0]));
    assert_eq!(report["denied"], 0);
    assert_eq!([&report["rules"][0]["replayed"], &report["rules"][1]["replayed"]], [false, true]);
    assert_eq!(note_kinds(&report), ["no_match"]);
    assert!(text(&report["notes"][0]["message"]).ends_with("Rule: attached."));
}

#[test]
fn guesses_about_the_traffic_are_named() {
    let policy = "rules: [{name: r, match: '*', key: [actor, route], limit: 1/second}]";
    let log = [("GET /a", 200), ("GET /b", 429), ("OPTIONS /a", 204), ("OPTIONS /a", 204)]
        .map(|(request, status)| line(0, "203.0.113.7", request, status));
    let report = replay(policy, log.concat());
    assert_eq!(counts(&report, ["admitted", "denied"]), [3, 1]);
    assert_eq!(
        note_kinds(&report),
        ["actor_is_address", "route_is_pattern", "whole_seconds", "logged_429", "preflights"]
    );
}

#[test]
fn nothing_waits_or_stays_in_flight_and_the_report_says_so() {
    let policy = "rules:
      - {name: streams, match: '*', key: ip, limit: 1 in flight}
      - {name: tokens, match: '*', key: ip, limit: 1000/hour, cost: {estimate: 300}, max_wait: 2h}";
    let report = Replay::of(policy).baseline(policy).log("a.log", at([0; 5])).json();
    assert_eq!(counts(&report, ["admitted", "denied"]), [3, 2]);
    assert_eq!(note_kinds(&report), ["no_durations", "no_true_costs", "no_waits"]);
    for (note, rule) in ["streams", "tokens", "tokens"].iter().enumerate() {
        assert!(text(&report["notes"][note]["message"]).ends_with(&format!("Rule: {rule}.")));
    }
}

#[test]
fn a_full_store_is_counted_apart_whatever_the_policy_does_on_errors() {
    let log: String = (1..=5).map(|n| line(0, &format!("203.0.113.{n}"), "GET /", 200)).collect();
    let replay = Replay::of(&format!("on_store_error: allow\n{ONE_A_MINUTE}")).log("a.log", log);
    let report = replay.args(&["--capacity", "2"]).json();
    assert_eq!(counts(&report, ["admitted", "denied", "store_full"]), [2, 0, 3]);
    assert_eq!(note_kinds(&report), ["store_full"]);
}

#[test]
fn the_timeline_widens_and_loses_nothing() {
    let report = replay(ONE_A_MINUTE, at([10, 11, 599, 600, 86_399, 86_399]));
    assert_eq!(report["timeline"]["step_seconds"], 600);
    let points = report["timeline"]["points"].as_array().unwrap();
    assert_eq!(points.len(), 144);
    let point = |time: &str, requests: u32| json!({"time": format!("2026-03-01T{time}:00Z"), "requests": requests, "denied": 1, "baseline_denied": null, "by_rule": {"all": 1}});
    let busy: Vec<_> = points.iter().filter(|point| point["requests"] != 0).cloned().collect();
    assert_eq!(busy, [point("00:00", 3), point("00:10", 1), point("23:50", 2)]);
}
