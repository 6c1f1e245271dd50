//! Which requests a real nginx counts, and under whose address.

use serde_json::json;
use weir_tests::Request;

use super::rig::{
    App, COUNTED, COUNTED_WHEN_TIDIED, NOT_COUNTED, Nginx, closed_routes, export, floor,
};

/// Its wall lets two requests by.
const CLOSED: &str = "match: '*', limit: 0/minute";

async fn is_counted(nginx: &Nginx, caller: &str, request: &Request) -> bool {
    nginx.passes(caller, request, 3).await < 3
}

#[tokio::test]
async fn nginx_counts_the_requests_that_the_policy_counts_and_no_others() {
    let (app, nginx) = (App::new(&closed_routes()), Nginx::of(&closed_routes()));
    let counted = COUNTED.iter().chain(&COUNTED_WHEN_TIDIED).map(|line| (line, true));
    for (line, expected) in counted.chain(NOT_COUNTED.iter().map(|line| (line, false))) {
        let (method, path) = line.split_once(' ').unwrap();
        assert_eq!(!app.admits(method, path, "none").await, expected, "the policy: {line}");
        let request = Request::new(method, path);
        assert_eq!(is_counted(&nginx, "203.0.113.7", &request).await, expected, "nginx: {line}");
    }
}

#[tokio::test]
async fn addresses_share_a_wall_only_where_they_share_a_subject() {
    for (prefixes, first, second, shared) in [
        ("", "203.0.113.7", "203.0.113.8", false),
        ("", "10.10.10.10", "::ffff:10.10.10.10", true),
        ("", "::ffff:203.0.113.7", "::ffff:203.0.113.8", false),
        ("", "64:ff9b::cb00:7107", "64:ff9b::cb00:7108", false),
        ("", "2001:db8:0:a00::1", "2001:db8:0:aff::2", true),
        ("", "2001:db8:0:a00::1", "2001:db8:0:b00::1", false),
        ("ipv4_prefix: 24", "203.0.113.7", "203.0.113.8", true),
        ("ipv4_prefix: 24", "203.0.113.7", "203.0.112.7", false),
        ("ipv4_prefix: 25", "203.0.113.7", "203.0.113.200", false),
        ("ipv6_prefix: 60", "2001:db8:0:a00::1", "2001:db8:0:a10::1", false),
        ("ipv6_prefix: 32", "2001:db8::1", "32.1.13.184", false),
    ] {
        let (nginx, request) =
            (Nginx::of(&floor(&format!("{CLOSED}, {prefixes}"))), Request::get("/"));
        assert!(is_counted(&nginx, first, &request).await, "{first}");
        let passed = nginx.passes(second, &request, 1).await;
        assert_eq!(passed == 0, shared, "{first} and {second} with {prefixes:?}");
    }
}

#[tokio::test]
async fn a_forged_header_opens_no_fresh_count() {
    let nginx = Nginx::of(&floor(CLOSED));
    let forged = |n| Request::get("/").forwarded_for(format!("198.51.100.{n}"));
    assert_eq!(weir_tests::count_status(&nginx.client().flood(10, 1, forged).await, 429), 8);
}

#[tokio::test]
async fn bypassed_networks_and_trusted_proxies_are_untouched() {
    let settings = "bypass: {ips: [192.0.2.0/25, '2001:db8::/32', 10.0.0.0/8]}\n\
                    client_ip: {trusted_proxies: [10.0.0.0/8, 198.51.100.1]}";
    let nginx = Nginx::of(&(floor(CLOSED) + settings));
    for (caller, expected) in [
        ("192.0.2.127", false),
        ("::ffff:192.0.2.1", false),
        ("2001:db8::1", false),
        ("198.51.100.1", false),
        ("192.0.2.128", true),
        ("2001:db9::1", true),
    ] {
        assert_eq!(is_counted(&nginx, caller, &Request::get("/")).await, expected, "{caller}");
    }
}

#[tokio::test]
async fn names_and_roles_stay_text_and_alike_names_keep_their_own_walls() {
    let long = "n".repeat(99);
    let names = ["a.b", "a:b", "a_b", "a-b", "-", &format!("{long}1"), &format!("{long}2")];
    let rule = |(n, name)| json!({"name": name, "floor": true, "key": "ip", "match": format!("/{n}"), "limit": "0/day"});
    let roles = ["x\n} deny all; #", "y\r\u{2028}\"$z", &"é".repeat(5_000)];
    let rules: Vec<_> = names.iter().enumerate().map(rule).collect();
    let nginx =
        Nginx::of(&json!({"bypass": {"internal_roles": roles}, "rules": rules}).to_string());
    for n in 0..names.len() {
        assert_eq!(nginx.passes("203.0.113.7", &Request::get(format!("/{n}")), 5).await, 2);
    }
}

#[tokio::test]
async fn a_pattern_too_long_for_nginx_is_named_and_the_rest_still_load() {
    let long = "a".repeat(5_000);
    let ran = export("nginx", &floor(&format!("match: [/{long}, /short], limit: 0/minute")));
    assert!(ran.stderr.contains(&format!("`/{long}` of wall (too long")), "{ran:?}");
    assert!(is_counted(&Nginx::start(&ran.ok(), ""), "203.0.113.7", &Request::get("/short")).await);

    let ran = export("nginx", &floor(&format!("{CLOSED}, except: /{long}")));
    assert!(ran.stderr.contains("wall (an `except` pattern is too long"), "{ran:?}");
    assert!(!ran.ok().contains("limit_req_zone"));
}

#[tokio::test]
async fn with_zones_only_two_policies_each_guard_their_own_location() {
    let (mut snippets, mut locations) = (String::new(), String::new());
    for app in ["shop", "blog"] {
        let snippet =
            export("nginx --zones-only", &format!("{}namespace: {app}", floor(CLOSED))).ok();
        let (_, switches) = snippet.split_once("location of the app:").unwrap();
        locations += &format!("location /{app} {{ {} empty_gif; }}", switches.replace('#', ""));
        snippets += &snippet;
    }
    let nginx = Nginx::start(&snippets, &locations);
    for (path, passed) in [("/shop", 2), ("/blog", 2), ("/logo.png", 5)] {
        assert_eq!(nginx.passes("203.0.113.7", &Request::get(path), 5).await, passed, "{path}");
    }
}

#[tokio::test]
async fn a_location_keeps_its_named_captures() {
    let location = "location ~ ^/img/(?<file>.+)$ { add_header X-File $file; empty_gif; }";
    let nginx = Nginx::start(&export("nginx", &floor(CLOSED)).ok(), location);
    assert_eq!(nginx.client().get("/img/cat").await.header("x-file"), Some("cat"));
}
