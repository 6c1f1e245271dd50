//! Callers who go away, and policies that change, in the middle of a request.

use std::time::Duration;

use weir_tests::{Redis, Request, Weir, eventually_async};

use super::*;
use crate::support::rename_over;

#[tokio::test]
async fn a_hang_up_before_the_head_or_in_the_body_frees_the_place_and_keeps_the_estimate() {
    let policy = chat("limit: [1 in flight, 1000/hour], cost: {estimate: 100}");
    on_both_stores(&policy, async |weir| {
        let slow = Request::post("/?delay_ms=60000&cost=1").body("a prompt");
        let unanswered = weir.client().open(slow).await;
        measures(weir, "in_flight", 1).await;
        assert!(is_full(weir).await);
        drop(unanswered);
        admits_at_once(weir).await;

        let mut stream = open(weir, "/?stream_ms=600000&cost=1").await;
        assert!(stream.piece().await.is_some() && is_full(weir).await);
        drop(stream);
        admits_at_once(weir).await;

        measures(weir, "in_flight", 0).await;
        assert_eq!(weir.client().get("/").await.number("x-ratelimit-remaining"), 500);
    })
    .await;
}

#[tokio::test]
async fn a_kept_connection_holds_a_place_only_while_a_request_is_under_way() {
    on_both_stores(&chat("limit: 1 in flight"), async |weir| {
        let mut connection = weir.client().connect().await.unwrap();
        for (method, path) in [("GET", "/?stream_ms=1"), ("GET", "/"), ("HEAD", ENDLESS)].repeat(20)
        {
            assert_eq!(connection.send(&Request::new(method, path)).await.unwrap().status, 200);
        }
        let endless = Request::get(ENDLESS);
        tokio::select! {
            ended = connection.send(&endless) => panic!("{ended:?}"),
            () = measures(weir, "in_flight", 1) => assert!(is_full(weir).await),
        }
        drop(connection);
        admits_at_once(weir).await;
    })
    .await;
}

#[tokio::test]
async fn callers_who_hang_up_at_any_moment_leave_no_place() {
    let (redis, policy) = (Redis::start(), chat("limit: 8 in flight, max_wait: 1s"));
    let (weir, watcher) =
        (start(&policy, Some(redis.url())), Watcher::new(&policy, redis.url()).await);
    let _kept = open(&weir, ENDLESS).await;
    let mut callers = tokio::task::JoinSet::new();
    for caller in 0..16 {
        let client = weir.client();
        callers.spawn(async move {
            for turn in 0..25 {
                let _request = client.open(Request::get("/?delay_ms=2&stream_ms=600000")).await;
                tokio::time::sleep(Duration::from_millis((caller + turn) % 8)).await;
            }
        });
    }
    callers.join_all().await;
    measures(&weir, "in_flight", 1).await;
    watcher.sees(&[1]).await;
}

async fn reload(weir: &Weir, policy: &str) {
    let reloads = async || series(weir).await[r#"rate_policy_reloads{result="ok"}"#];
    let before = reloads().await;
    rename_over(&weir.policy_path(), policy);
    eventually_async("the policy is reloaded", async || reloads().await > before).await;
}

#[tokio::test]
async fn places_outlive_a_reload_and_are_freed_even_if_their_limit_or_rule_has_gone() {
    let (three, one) = (chat("limit: 3 in flight"), chat("limit: 1 in flight"));
    let gone = [chat("limit: 99/hour"), three.replace("name: chat", "name: other")];
    on_both_stores(&three, async |weir| {
        let mut streams = Vec::new();
        for _ in 0..3 {
            streams.push(open(weir, ENDLESS).await);
        }
        for (policy, left) in gone.iter().zip([2, 1]) {
            reload(weir, policy).await;
            assert_eq!(weir.client().get("/").await.status, 200);
            streams.pop();
            measures(weir, "in_flight", left).await;
            reload(weir, &one).await;
            assert_eq!(weir.client().get("/").await.json()["details"]["current"], left + 1);
        }
        assert!(streams[0].piece().await.is_some());
        drop(streams);
        admits_at_once(weir).await;
    })
    .await;
}

#[tokio::test]
async fn a_stream_settles_the_estimate_that_it_was_charged_before_a_reload() {
    let policy = chat("limit: 1000/hour, cost: {estimate: 300}");
    on_both_stores(&policy, async |weir| {
        let mut stream = open(weir, "/?stream_ms=1500&cost=20").await;
        reload(weir, &chat("limit: 1000/hour, cost: 5")).await;
        stream.rest().await;
        assert_eq!(weir.client().get("/?cost=900").await.number("x-ratelimit-remaining"), 975);
        assert_eq!(weir.client().get("/").await.number("x-ratelimit-remaining"), 970);
    })
    .await;
}

#[tokio::test]
async fn streams_that_end_during_a_clean_shutdown_leave_nothing_held() {
    let (redis, policy) =
        (Redis::start(), chat("limit: [9 in flight, 1000/hour], cost: {estimate: 100}"));
    let (weir, watcher) =
        (start(&policy, Some(redis.url())), Watcher::new(&policy, redis.url()).await);
    let mut streams = Vec::new();
    for _ in 0..9 {
        streams.push(open(&weir, "/?stream_ms=500&cost=1").await);
    }
    assert!(weir.terminate().success());
    watcher.sees(&[0, 9]).await;
}
