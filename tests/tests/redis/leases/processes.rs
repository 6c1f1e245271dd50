//! Real processes that lease from a real Redis.

use std::time::Duration;

use tower_weir::{Limiter, Reason};
use weir_tests::{Client, Cluster, Redis, Request, Weir, count_status, eventually_async};

use super::rig::{ask, charged, warm_up};
use crate::support::{limiter, policy_text, reason, used};

fn rule(limit: u64) -> String {
    format!("{{name: all, match: '*', key: global, limit: {limit}/hour, lease: true}}")
}

async fn admitted(client: &Client, requests: usize) -> u64 {
    count_status(&client.flood(requests, 16, |_| Request::get("/")).await, 200) as u64
}

/// Sends requests until the process holds units, and returns how many were admitted.
async fn bring_into_a_lease(weir: &Weir, observer: &Limiter) -> u64 {
    let (before, mut spent) = (used(observer, "all", "global").await, 0);
    for _ in 0..50 {
        spent += admitted(&weir.client(), 50).await;
        if used(observer, "all", "global").await >= before + spent + 20 {
            return spent;
        }
    }
    panic!("no chunk was leased");
}

#[tokio::test]
async fn processes_never_pass_the_limit_and_a_killed_one_strands_only_what_it_held() {
    const LIMIT: u64 = 8_000;
    let redis = Redis::start();
    let start = || Weir::builder().policy(policy_text(&rule(LIMIT))).redis(redis.url());
    // One host's clock is in the next window.
    let [doomed, plain, ahead] =
        [start(), start(), start().clock_ahead(4_000)].map(|it| it.start());
    let observer = limiter(redis.url(), &rule(LIMIT)).await;

    let (mut spent, survivors) = (0, Client::spread(&[plain.addr(), ahead.addr()]));
    spent += bring_into_a_lease(&doomed, &observer).await;
    doomed.kill();
    let stranded = used(&observer, "all", "global").await - spent;
    assert!((1..=LIMIT / 32).contains(&stranded), "{stranded}");

    spent += admitted(&survivors, LIMIT as usize).await;
    // What a survivor held when the other was refused comes back, and is then admitted.
    eventually_async("all that is not stranded is admitted", async || {
        spent += admitted(&survivors, 50).await;
        spent + stranded >= LIMIT
    })
    .await;
    assert_eq!(admitted(&survivors, 200).await, 0);
    assert_eq!(spent + stranded, LIMIT);
    assert!(plain.terminate().success() && ahead.terminate().success());
}

#[tokio::test]
async fn units_go_back_when_a_process_falls_idle_and_when_it_is_stopped() {
    let (redis, rule) = (Redis::start(), rule(1_000_000));
    let weir = Weir::builder().policy(policy_text(&rule)).redis(redis.url()).start();
    let observer = limiter(redis.url(), &rule).await;

    let mut spent = bring_into_a_lease(&weir, &observer).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(used(&observer, "all", "global").await, spent);

    spent += bring_into_a_lease(&weir, &observer).await;
    assert!(weir.terminate().success());
    assert_eq!(used(&observer, "all", "global").await, spent);
}

#[tokio::test]
async fn on_a_cluster_refunds_and_refusals_by_another_rule_leave_an_exact_count() {
    let cluster = Cluster::start();
    let rules = format!(
        "{}, {{name: few, match: /few, key: ip, limit: 100/hour}}, \
         {{name: back, match: /back, key: global, limit: 1000000/hour, lease: true, refund_on: 2xx}}",
        rule(1_000_000)
    );
    let weir = Weir::builder().policy(policy_text(&rules)).redis(cluster.url()).start();
    let paths = ["/", "/few", "/back"];
    let responses = weir.client().flood(1_500, 16, |n| Request::get(paths[n % 3])).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (1_100, 400));
    assert!(weir.terminate().success());

    let observer = limiter(cluster.url(), &rules).await;
    assert_eq!(used(&observer, "all", "global").await, 1_100);
    assert_eq!(used(&observer, "back", "global").await, 0);
}

#[tokio::test]
async fn when_redis_dies_only_held_units_are_spent() {
    let redis = Redis::start();
    let limiter = limiter(redis.url(), &rule(1_000_000)).await;
    let (spent, _) = warm_up(&limiter).await;
    // A chunk that was on its way has been charged by now.
    tokio::time::sleep(Duration::from_millis(20)).await;
    let held = charged(&limiter).await - spent;
    redis.kill();

    let mut admitted = 0;
    while admitted <= held && ask(&limiter).await.is_allowed() {
        admitted += 1;
    }
    assert!((1..=held).contains(&admitted), "{admitted} of {held}");
    assert_eq!(reason(&ask(&limiter).await), Some(Reason::StoreUnavailable));

    redis.launch();
    eventually_async("it admits again", async || ask(&limiter).await.is_allowed()).await;
}
