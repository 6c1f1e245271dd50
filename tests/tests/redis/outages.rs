//! One server, failing in each way under load. `drill` holds the claims.

use std::time::{Duration, Instant};

use tower_weir::Reason;
use tower_weir::store::Health;
use weir_tests::{Port, Proxy, Redis, Request, Weir, count_status, eventually, eventually_async};

use crate::drill::{AT_ONCE, BUSY, DEADLINE, Data, Drill, RECOVERY, median};
use crate::support::{documented_acl, limiter, refusal, used};

#[test]
fn a_killed_server_is_an_outage_until_it_is_back_with_its_data() {
    let redis = Redis::start_with(&["--appendonly", "yes"]);
    let mut drill = Drill::start(redis.url());
    redis.kill();
    drill.end_doubt();
    drill.expect_outage("the connection failed");
    redis.launch();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&["LOADING"]);
    drill.finish(Data::Kept);
}

#[test]
fn a_quick_restart_keeps_what_was_saved() {
    let redis = Redis::start();
    let mut drill = Drill::start(redis.url());
    redis.shut_down();
    drill.end_doubt();
    drill.wait_for_log("Redis is unavailable");
    redis.launch();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&["LOADING"]);
    drill.finish(Data::Kept);
}

#[test]
fn a_restart_that_loses_the_data_costs_one_more_limit_at_most() {
    let redis = Redis::start();
    let drill = Drill::start(redis.url());
    redis.kill();
    drill.wait_for_log("Redis is unavailable");
    redis.restart_empty();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&[]);
    drill.finish(Data::PartlyLost);
}

#[test]
fn a_server_that_is_down_at_the_start_is_found_later() {
    let redis = Redis::reserve();
    let mut drill = Drill::start_in_any_state(redis.url());
    drill.expect_outage("the connection failed");
    redis.launch();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&[]);
    drill.finish(Data::Kept);
}

#[test]
fn a_frozen_server_runs_no_backlog_when_it_thaws() {
    let redis = Redis::start();
    let mut drill = Drill::start(redis.url());
    redis.freeze();
    drill.end_doubt();
    drill.expect_outage("no answer in time");
    redis.thaw();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&[]);
    drill.finish(Data::Kept);
}

#[test]
fn a_silent_network_is_an_outage_until_a_new_connection_gets_through() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let mut drill = Drill::start(&proxy.redis_url());
    proxy.silent();
    drill.end_doubt();
    drill.expect_outage("no answer in time");
    proxy.pass();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&[]);
    drill.finish(Data::Kept);
}

#[test]
fn replies_slower_than_the_deadline_are_an_outage() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let mut drill = Drill::start(&proxy.redis_url());
    proxy.slow(DEADLINE + BUSY);
    drill.wait_for_log("no answer in time");
    drill.end_doubt();
    drill.expect_outage("no answer in time");
    proxy.pass();
    drill.expect_recovery();
    drill.expect_one_outage_logged(&[]);
    drill.finish(Data::Kept);
}

#[test]
fn replies_well_inside_the_deadline_fail_nothing() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let drill = Drill::start(&proxy.redis_url());
    proxy.slow(DEADLINE / 10);
    drill.next_samples();
    assert_eq!(drill.logs(), ["", ""]);
    assert!(drill.finish(Data::Kept).iter().all(|sample| sample.status != 503));
}

/// Runs the drill on a fault that one command brings on and another ends.
fn refuses_to_work(cause: &str, begin: &[&str], end: &[&str]) {
    let redis = Redis::start();
    let mut drill = Drill::start(redis.url());
    redis.command(begin);
    drill.end_doubt();
    drill.expect_outage(cause);
    redis.command(end);
    drill.expect_recovery();
    drill.expect_one_outage_logged(&[]);
    drill.finish(Data::Kept);
}

#[test]
fn a_full_server_is_an_outage_that_names_the_cause() {
    let max_memory = |bytes| ["CONFIG", "SET", "maxmemory", bytes];
    refuses_to_work("OOM", &max_memory("1"), &max_memory("0"));
}

#[test]
fn a_read_only_server_is_an_outage_that_names_the_cause() {
    let nobody = Port::reserve();
    let follow = ["REPLICAOF", "127.0.0.1", &nobody.to_string()];
    refuses_to_work("READONLY", &follow, &["REPLICAOF", "NO", "ONE"]);
}

#[test]
fn a_loading_server_is_an_outage_that_names_the_cause() {
    // Each key takes 10 ms to load, and between two of them Redis answers.
    let redis = Redis::reserve()
        .with_args(&["--key-load-delay", "10000", "--rdbcompression", "no"])
        .with_args(&["--loading-process-events-interval-bytes", "1024"]);
    redis.launch();
    let fill = "for i = 1, 5000 do redis.call('SET', 'filler' .. i, ('x'):rep(1024)) end";
    redis.command(&["EVAL", fill, "0"]);
    let mut drill = Drill::start(redis.url());
    redis.shut_down();
    drill.end_doubt();
    redis.launch_loading();
    drill.expect_outage("LOADING");
    redis.command(&["CONFIG", "SET", "key-load-delay", "0"]);
    eventually("the data is loaded", || redis.info("persistence")["loading"] == "0");
    drill.expect_recovery();
    drill.expect_one_outage_logged(&["LOADING"]);
    drill.finish(Data::Kept);
}

#[test]
fn a_refused_password_is_an_outage_that_names_the_cause() {
    let redis = Redis::start_with_acl(documented_acl("Always"));
    let mut drill = Drill::start(redis.url());
    redis.command(&["ACL", "SETUSER", Redis::USER, "resetpass", ">another"]);
    redis.command(&["CLIENT", "KILL", "USER", Redis::USER]);
    drill.end_doubt();
    drill.expect_outage("WRONGPASS");
    redis.command(&["ACL", "SETUSER", Redis::USER, &format!(">{}", Redis::PASSWORD)]);
    drill.expect_recovery();
    drill.expect_one_outage_logged(&["WRONGPASS"]);
    assert!(drill.logs().iter().all(|log| !log.contains(Redis::PASSWORD)));
    drill.finish(Data::Kept);
}

#[test]
fn lost_replies_and_cut_connections_charge_nothing_twice() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let mut drill = Drill::start(&proxy.redis_url());
    for lost in 1..=8 {
        proxy.drop_reply_to("once-");
        eventually("a reply is lost", || proxy.replies_dropped() == lost);
        drill.next_samples();
        proxy.cut();
    }
    drill.end_doubt();
    drill.expect_recovery();
    assert!(drill.finish(Data::Kept).iter().any(|sample| sample.status == 503));
}

#[tokio::test]
async fn a_request_whose_reply_is_lost_is_refused_and_charged_once() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let limiter = limiter(&proxy.redis_url(), "{name: r, limit: 5/hour}").await;
    proxy.drop_reply_to("user:a");
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
    eventually_async("service is back", async || refusal(&limiter, "r", "user:b").await.is_none())
        .await;
    assert_eq!((proxy.replies_dropped(), used(&limiter, "r", "user:a").await), (1, 1));
}

#[tokio::test]
async fn the_default_deadline_holds_against_a_frozen_server() {
    let redis = Redis::start();
    let policy = "rules: [{name: all, match: '*', key: ip, limit: 1000/hour}]";
    let weir = Weir::builder().policy(policy).redis(redis.url()).start();
    let (client, deadline) = (weir.client(), Duration::from_millis(250));
    // Only the first requests of an outage wait, and all together, so a median takes several.
    let mut waits = Vec::new();
    for _ in 0..5 {
        eventually_async("it serves", async || client.get("/").await.status == 200).await;
        redis.freeze();
        let responses = client.flood(200, 16, |_| Request::get("/")).await;
        redis.thaw();
        assert_eq!(count_status(&responses, 503), 200);
        assert_eq!(responses[0].json()["error_code"], "E-503-REDIS");
        let latencies = || responses.iter().map(|response| response.latency);
        let (usual, slowest) = (median(latencies()), latencies().max().unwrap());
        assert!(slowest < deadline + BUSY, "{slowest:?}");
        waits.push((usual, slowest));
    }
    assert!(median(waits.iter().map(|(usual, _)| *usual)) < AT_ONCE, "{waits:?}");
    assert!(median(waits.iter().map(|(_, slowest)| *slowest)) < deadline * 8 / 5, "{waits:?}");
}

#[tokio::test]
async fn a_long_deadline_does_not_slow_the_recovery() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    let limiter = limiter(&proxy.redis_url(), "{name: r, limit: 5/hour}").await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);

    // The attempt to reconnect is swallowed, and could be waited on for the whole deadline.
    let before = proxy.accepted();
    proxy.silent();
    proxy.cut();
    eventually_async("it tries to reconnect", async || proxy.accepted() > before).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    proxy.pass();
    let back = Instant::now();
    eventually_async("service is back", async || refusal(&limiter, "r", "user:a").await.is_none())
        .await;
    assert!(back.elapsed() < RECOVERY, "{:?}", back.elapsed());
    assert_eq!(limiter.health(), Health::Up);
}
