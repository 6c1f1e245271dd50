//! How much a real nginx lets by.

use weir_tests::Request;

use super::rig::{Nginx, export, floor, greediest_traffic};

const CALLER: &str = "203.0.113.7";

#[tokio::test]
async fn all_that_the_policy_admits_passes_and_a_flood_does_not() {
    let request = Request::get("/");
    for traffic in greediest_traffic().await {
        let (nginx, policy) = (Nginx::of(&traffic.policy), &traffic.policy);
        for at_once in traffic.admitted.chunk_by(|a, b| a == b) {
            nginx.set_clock(at_once[0]);
            let passed = nginx.passes(CALLER, &request, at_once.len()).await;
            assert_eq!(passed, at_once.len(), "at {} ms under {policy}", at_once[0]);
        }
        assert!(nginx.passes("203.0.113.8", &request, 120).await < 100, "{policy}");
    }
}

#[tokio::test]
async fn the_wall_is_about_twice_a_window_and_refills_at_its_rate() {
    let (nginx, request) = (Nginx::of(&floor("match: '*', limit: 30/minute")), Request::get("/"));
    assert_eq!(nginx.passes(CALLER, &request, 100).await, 62);
    assert_eq!(nginx.passes(CALLER, &request, 10).await, 0);
    nginx.set_clock(60_000);
    assert_eq!(nginx.passes(CALLER, &request, 100).await, 30);
}

#[tokio::test]
async fn each_limit_of_a_list_is_a_wall() {
    let policy = floor("match: '*', limit: [5/second, 20/hour], algorithm: sliding");
    let (nginx, request) = (Nginx::of(&policy), Request::get("/"));
    let mut passed = Vec::new();
    for second in [0, 5, 10] {
        nginx.set_clock(second * 1_000);
        passed.push(nginx.passes(CALLER, &request, 30).await);
    }
    assert_eq!(passed, [12, 10, 0]);
}

#[tokio::test]
async fn a_steady_caller_is_not_worn_down_by_the_rounding_of_a_slow_rate() {
    // nginx takes `1r/m` for one request in 62.5 seconds.
    let policy = floor("match: '*', limit: {limit: 1/minute, algorithm: token-bucket}");
    let nginx = Nginx::of(&policy);
    for minute in 0..200 {
        nginx.set_clock(minute * 60_000);
        assert_eq!(nginx.passes(CALLER, &Request::get("/"), 1).await, 1, "minute {minute}");
    }
}

#[tokio::test]
async fn a_calendar_window_that_summer_time_shortens_fits() {
    // Where clocks jump from two to three, the window from two to four lasts an hour.
    let nginx = Nginx::of(&floor("match: '*', limit: 200/2h, algorithm: calendar"));
    for time in [0, 1, 3_600_001] {
        nginx.set_clock(time);
        assert_eq!(nginx.passes(CALLER, &Request::get("/"), 200).await, 200, "at {time} ms");
    }
}

#[tokio::test]
async fn the_slowest_and_fastest_limits_load_and_hold() {
    for (limit, passed) in
        [("0/minute", 2), ("1/366d", 4), ("2/month", 7), ("1000000000000/second", 200)]
    {
        let nginx = Nginx::of(&floor(&format!("match: '*', limit: {limit}")));
        for day in 0..2 {
            nginx.set_clock(day * 86_400_000);
            assert_eq!(nginx.passes(CALLER, &Request::get("/"), 200).await, passed, "{limit}");
        }
    }
}

#[tokio::test]
async fn a_floor_that_can_admit_more_than_its_limit_gets_no_wall() {
    for fields in [
        "refund_on: 2xx",
        "reset_on: 2xx",
        "shadow: true",
        "on_store_error: allow",
        "on_store_error: local",
        "tiers: {partner: unlimited}",
    ] {
        let nginx = Nginx::of(&floor(&format!("match: '*', limit: 2/minute, {fields}")));
        assert_eq!(nginx.passes(CALLER, &Request::get("/"), 30).await, 30, "{fields}");
    }
}

#[tokio::test]
async fn a_wall_stands_despite_outages_only_if_asked_and_says_so() {
    let policy = floor("match: '*', limit: 2/minute") + "on_store_error: local";
    assert!(export("nginx", &policy).stderr.contains("--despite-outages"));
    let snippet = export("nginx --despite-outages", &policy).ok();
    assert!(snippet.contains("Whether the store is down"), "{snippet}");
    assert_eq!(Nginx::start(&snippet, "").passes(CALLER, &Request::get("/"), 30).await, 6);
}
