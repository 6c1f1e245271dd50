//! `max_wait` in real time.

use std::time::{Duration, Instant};

use weir_tests::{Client, Redis, Request, Weir, count_status};

use super::*;
use crate::support::audit_events;

#[tokio::test]
async fn waiters_go_in_order_and_one_who_hangs_up_pays_nothing() {
    let ban = "ban: {after: 1, within: 1h, for: 1h}";
    let policy = chat(&format!("limit: [1 in flight, 99/hour], max_wait: 1m, {ban}"));
    on_both_stores(&policy, async |weir| {
        let (mut holder, mut waiters) = (open(weir, ENDLESS).await, Vec::new());
        for count in 1..=5 {
            waiters.push(weir.client().open(Request::post(ENDLESS).body("a prompt")).await);
            measures(weir, "waiting", count).await;
        }
        drop((waiters.remove(2), waiters.remove(0)));
        measures(weir, "waiting", 3).await;
        for (mut next, left) in waiters.into_iter().zip([97, 96, 95]) {
            drop(holder);
            assert_eq!(next.head().await.number("x-ratelimit-remaining"), left);
            holder = next;
        }
        measures(weir, "wait_seconds_count", 3).await;
        drop(holder);
        assert!(weir.terminate().success());
        assert!(audit_events(&weir.dir().join("audit")).is_empty());
    })
    .await;
}

#[tokio::test]
async fn a_burst_at_two_processes_is_paced_and_all_admitted() {
    let paced = "{limit: 20/second, algorithm: token-bucket, burst: 1}";
    let (redis, policy) =
        (Redis::start(), chat(&format!("limit: [{paced}, 99/hour], max_wait: 20s")));
    let both = [(); 2].map(|()| start(&policy, Some(redis.url())));
    let (client, began) = (Client::spread(&both.each_ref().map(Weir::addr)), Instant::now());
    assert_eq!(count_status(&client.flood(21, 21, |_| Request::get("/")).await, 200), 21);
    assert!(began.elapsed() >= Duration::from_secs(1));
    assert_eq!(Watcher::new(&policy, redis.url()).await.used().await[1], 21);
}

#[tokio::test]
async fn a_turn_that_is_too_far_off_is_refused_without_a_wait() {
    let paced = "{limit: 1/minute, algorithm: token-bucket, burst: 1}";
    on_both_stores(&chat(&format!("limit: {paced}, max_wait: 90s")), async |weir| {
        assert_eq!(weir.client().get("/").await.status, 200);
        let _waiter = weir.client().open(Request::get("/")).await;
        measures(weir, "waiting", 1).await;
        // The client gives up long before `max_wait`.
        let refused = weir.client().get("/").await;
        assert_eq!(refused.json()["details"]["limit_type"], "per_minute");
    })
    .await;
}

#[tokio::test]
async fn a_waiter_gets_the_room_that_a_low_true_cost_makes() {
    let policy = chat("limit: 1000/minute, cost: {estimate: 600}, max_wait: 2m");
    on_both_stores(&policy, async |weir| {
        let _cheap = open(weir, "/?stream_ms=500&cost=10").await;
        // The client gives up long before the window ends.
        assert_eq!(weir.client().get("/").await.number("x-ratelimit-remaining"), 390);
    })
    .await;
}
