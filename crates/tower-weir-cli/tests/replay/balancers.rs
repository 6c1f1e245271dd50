//! A balancer is never taken for the caller in silence, and the advice for it works.

use serde_json::Value;

use crate::samples::*;
use crate::support::{DENY_ALL, Replay, callers, note, note_kinds};

const PROXY: &[&str] = &["--proxy", "10.0.0.2"];

fn run(client_ip: &str, sample: &str, args: &[&str]) -> Value {
    Replay::of(&format!("{client_ip}\n{DENY_ALL}")).log("a.log", three(sample)).args(args).json()
}

#[track_caller]
fn assert_right(report: &Value, sample: &str) {
    assert_eq!(callers(report), THREE, "{sample}");
    assert!(!note_kinds(report).contains(&"balancer_as_caller"), "{sample}: {}", report["notes"]);
}

fn behind(peer: &str, list: &str) -> String {
    format!("{} \"{list}\"", COMBINED.replace("203.0.113.§", peer))
}

#[test]
fn each_proxy_adds_to_the_header_what_it_adds_live() {
    for (sample, client_ip) in [
        (GOOGLE, "{hops: 2, trusted_proxies: any}"),
        (GOOGLE, "{header: forwarded, hops: 2}"),
        (ALB, "{hops: 1}"),
        (HAPROXY, "{trusted_proxies: any}"),
        (CLOUDFRONT, "{trusted_proxies: any}"),
        (CLOUDFRONT, "{header: cloudfront-viewer-address, trusted_proxies: any}"),
        (CLOUDFLARE, "{header: cf-connecting-ip}"),
        (ENVOY, "{hops: 1}"),
        (TRAEFIK_JSON, "{trusted_proxies: [10.0.0.0/8]}"),
        (&format!("2026-03-01T12:00:00Z heroku[router]: {ROUTER}"), "{hops: 1}"),
    ] {
        for args in [&[], PROXY] {
            assert_right(&run(&format!("client_ip: {client_ip}"), sample, args), sample);
        }
    }
    let through_cdn = ISTIO_JSON
        .replace(r#""203.0.113.§""#, r#""203.0.113.§,198.51.100.9""#)
        .replace("203.0.113.§:", "198.51.100.9:");
    assert_right(&run("client_ip: {hops: 2}", &through_cdn, PROXY), &through_cdn);
}

#[test]
fn the_setting_that_the_note_gives_finds_the_callers() {
    for (sample, client_ip, args) in [
        (GOOGLE.to_owned(), "", PROXY),
        (TRAEFIK_JSON.into(), "", PROXY),
        (TRAEFIK_JSON.replace("10.0.0.5", "198.51.100.§"), "", &[]),
        (TRAEFIK.replace("a b, 203.0.113.§", "203.0.113.§, 162.158.1.§, 10.0.0.9"), "", &[]),
        (ENVOY.replace("192.0.2.1,203.0.113.§", "203.0.113.§,10.0.0.9"), "", &[]),
        (behind("2606:4700::§", "203.0.113.§"), "", &[]),
        (behind("100.64.0.2", "203.0.113.§"), "", &[]),
        (behind("10.0.0.5", "203.0.113.§"), "client_ip: {trusted_proxies: none}", &[]),
        (COMBINED.into(), "client_ip: {hops: 2}", PROXY),
    ] {
        let report = run(client_ip, &sample, args);
        assert_ne!(callers(&report), THREE, "{sample}");
        let setting = note(&report, "balancer_as_caller").split('`').nth(1).unwrap();
        assert_right(&run(setting, &sample, args), &sample);
    }
}

#[test]
fn a_right_policy_on_a_proxys_log_is_told_of_the_option() {
    let policy = "client_ip: {hops: 3}";
    let sample = TRAEFIK_JSON.replace("192.0.2.1, 203.0.113.§", "203.0.113.§, 198.51.100.9");
    assert!(note(&run(policy, &sample, &[]), "balancer_as_caller").contains("try --proxy"));
    assert_right(&run(policy, &sample, PROXY), &sample);
}

#[test]
fn a_log_with_only_the_balancers_address_is_told_what_to_add() {
    for peer in ["10.0.0.5", "172.17.0.1", "162.158.1.§"] {
        let report = run("", &COMBINED.replace("203.0.113.§", peer), &[]);
        assert!(note(&report, "balancer_as_caller").contains("in quotes after the user agent"));
    }
    assert_right(&run("", &behind("10.0.0.5", "203.0.113.§"), &[]), "");

    let sample =
        r#"{"ts":1772366400,"request":"GET /","remote_addr":"10.0.0.5","real":"203.0.113.§"}"#;
    assert!(note(&run("", sample, &[]), "balancer_as_caller").contains("--field ip=FIELD"));
    assert_right(&run("", sample, &["--field", "ip=real"]), sample);
}

#[test]
fn health_checks_and_a_few_forged_headers_get_no_note() {
    let health = COMBINED.replace("203.0.113.§", "10.0.0.9");
    let [honest, forged] =
        ["203.0.113.§", "192.0.2.§, 203.0.113.§"].map(|list| behind("10.0.0.5", list));
    let log = [&*health, &health, &health, &honest, &forged].join("\n");
    assert!(!note_kinds(&run("", &log, &[])).contains(&"balancer_as_caller"));
}

#[test]
fn a_balancer_that_appears_late_in_a_long_log_is_noticed() {
    let late = behind("100.64.0.2", "203.0.113.§").replace("12:00", "13:00");
    let log = [vec![COMBINED; 1000], vec![&*late; 100]].concat().join("\n");
    assert!(note(&run("", &log, &[]), "balancer_as_caller").contains("100.64.0.2"));
}
