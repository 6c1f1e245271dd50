//! An app with no traffic, on a plan that bills each command.

use std::time::Duration;

use tokio::time::sleep;
use tower_weir::Reason;
use weir_tests::{Cluster, Front, Logs, Redis, Verdict, eventually_async};

use crate::sharded::FIVE;
use crate::support::{limiter, refusal};

/// Waits until `commands` has stood still for the time of five probes.
async fn falls_quiet(commands: impl Fn() -> u64) {
    eventually_async("no more commands come", async || {
        let before = commands();
        sleep(Duration::from_millis(2_500)).await;
        commands() == before
    })
    .await;
}

#[tokio::test]
async fn an_idle_app_falls_quiet_and_its_next_request_is_served() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let front = Front::start(&[&redis], |_| Verdict::Pass(0));
    let limiter = limiter(front.url(), FIVE).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    falls_quiet(|| front.commands().len() as u64).await;

    // As a server does that closes idle connections.
    front.cut();
    falls_quiet(|| front.commands().len() as u64).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    assert_eq!((front.accepted(), logs.text()), (2, String::new()));
}

#[tokio::test]
async fn asking_for_health_starts_the_probes_again() {
    let redis = Redis::start();
    let limiter = limiter(redis.url(), FIVE).await;
    falls_quiet(|| redis.calls("evalsha")).await;
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    let is_down = async || limiter.health() == tower_weir::store::Health::Down;
    weir_tests::within_async(Duration::from_secs(10), "it is noticed", is_down).await;
}

#[tokio::test]
async fn an_idle_app_leaves_a_server_that_refuses_alone_and_serves_once_it_is_well() {
    let redis = Redis::start();
    let front = Front::start(&[&redis], |_| Verdict::Pass(0));
    let limiter = limiter(front.url(), FIVE).await;
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
    falls_quiet(|| front.commands().len() as u64).await;
    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn an_idle_app_leaves_a_cluster_alone_and_still_finds_a_slot_that_has_moved() {
    let cluster = Cluster::start();
    let limiter = limiter(cluster.url(), "{name: r, limit: 1/hour}").await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    let calls = |node: &Redis| node.calls("evalsha") + node.calls("cluster|slots");
    falls_quiet(|| cluster.nodes().iter().map(calls).sum()).await;
    let slot = cluster.slot("user:a");
    cluster.move_slot(slot, cluster.other_primary(slot));
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::LimitExceeded));
}
