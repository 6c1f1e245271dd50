//! Places, estimates and waits beside the policy's other features.

use serde_json::json;
use weir_tests::{Client, Cluster, Redis, Request, Signer, Weir};

use super::*;
use crate::support::{Folder, audit_events, columns};

const BOTH: &str = "limit: [2 in flight, 1000/hour], cost: {estimate: 300}";

#[tokio::test]
async fn streams_in_two_processes_cannot_overspend_a_budget() {
    let (cluster, policy) = (Cluster::start(), chat(&BOTH.replace("2 in", "50 in")));
    let both = [(); 2].map(|()| start(&policy, Some(cluster.url())));
    let (client, mut streams) = (Client::spread(&both.each_ref().map(Weir::addr)), Vec::new());
    for _ in 0..40 {
        streams.push(client.open(Request::get(ENDLESS)).await);
    }
    let mut admitted = 0;
    for stream in &mut streams {
        admitted += u32::from(stream.head().await.status == 200);
    }
    let watcher = Watcher::new(&policy, cluster.url()).await;
    assert_eq!((admitted, watcher.used().await), (3, vec![3, 900]));
    drop(streams);
    watcher.sees(&[0, 900]).await;
}

#[tokio::test]
async fn a_true_cost_of_any_size_is_charged_and_takes_no_second_place() {
    on_both_stores(&chat(BOTH), async |weir| {
        weir.client().get("/?stream_ms=1&cost=0").await;
        weir.client().get("/?stream_ms=1&cost=450").await;
        let last = weir.client().get(&format!("/?cost={}", u64::MAX)).await;
        assert_eq!(last.number("x-ratelimit-remaining"), 250);
        let refused = weir.client().get("/").await;
        assert_eq!(refused.json()["details"]["limit_type"], "per_hour");
        assert!(refused.header("ratelimit").unwrap().starts_with(r#""chat.in_flight";r=2;"#));
    })
    .await;
}

#[tokio::test]
async fn a_refund_or_a_reset_gives_the_units_back_once_and_leaves_the_place() {
    for field in ["refund_on", "reset_on"] {
        let policy = chat(&format!("{}, {field}: 206", BOTH.replace("2 in", "1 in")));
        on_both_stores(&policy, async |weir| {
            let stream = open(weir, "/?status=206&stream_ms=600000").await;
            assert!(is_full(weir).await, "{field}");
            drop(stream);
            admits_at_once(weir).await;
            weir.client().get("/?status=206&stream_ms=1&cost=7").await;
            let left = weir.client().get("/").await.number("x-ratelimit-remaining");
            assert_eq!(left, if field == "refund_on" { 400 } else { 700 });
        })
        .await;
    }
}

#[tokio::test]
async fn tiers_and_shadow_rules_are_counted_audited_measured_and_shown() {
    let policy = "store_timeout: 20s
identity: {jwt: {secret_env: WEIR_TEST_SECRET}}
default_tier: free
rules:
  - name: chat
    match: '*'
    key: user
    cost: {estimate: 100}
    tiers: {free: [1 in flight, 1000/hour], pro: [2 in flight, 5000/hour], staff: unlimited}
  - {name: trial, match: '*', key: user, limit: 1 in flight, max_wait: 90s, shadow: true}";
    let redis = Redis::start();
    let weir = Weir::builder().policy(policy).redis(redis.url()).args(WITH_METRICS);
    let weir = weir.env("WEIR_TEST_SECRET", Signer::SECRET).args(["--audit-file", "audit"]).start();
    let mut streams = Vec::new();
    for (tier, status) in [("free", 200), ("free", 429), ("pro", 200), ("pro", 429), ("staff", 200)]
    {
        let token = Signer::hs256(Signer::SECRET).token(json!({"sub": "al", "tier": tier}));
        streams.push(weir.client().open(Request::get(ENDLESS).bearer(token)).await);
        assert_eq!(streams.last_mut().unwrap().head().await.status, status, "{tier}");
    }
    let measured = series(&weir).await;
    for (name, value) in [
        (r#"rate_guard_in_flight{op="chat"}"#, 2.0),
        (r#"rate_guard_in_flight{op="trial"}"#, 1.0),
        (r#"rate_guard_throttled{op="chat",key_type="user"}"#, 2.0),
        (r#"rate_guard_shadow_throttled{op="trial",key_type="user"}"#, 4.0),
    ] {
        assert_eq!(measured.get(name), Some(&value), "{name}");
    }

    let folder = Folder::with_policy(policy);
    let usage = |more| {
        let words = format!("usage --policy limits.yml --user al --tier pro {more} --redis");
        folder.run_with(&words, &[redis.url()])
    };
    let (report, text) = (usage("--json").json(), usage("").ok());
    assert_eq!(
        columns(&report["rules"][0]["limits"], &["limit_type", "used", "max"]),
        json!([["in_flight", 2, 2], ["per_hour", 200, 5000]])
    );
    assert_eq!(columns(&report["rules"], &["max_wait_ms"]), json!([[null], [90_000]]));
    let row: Vec<_> = text.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row, ["chat", "user:al", "pro", "in_flight", "2/2", "-", "full"]);
    assert!(text.contains("before it is refused: trial (up to 1m 30s)"), "{text}");

    drop(streams);
    assert!(weir.terminate().success());
    let mut events = audit_events(&weir.dir().join("audit"));
    events.retain(|event| event["shadow"] == false);
    assert_eq!(
        columns(&events.into(), &["tier", "limit_type", "current", "max", "retry_after"]),
        json!([["free", "in_flight", 2, 1, 1], ["pro", "in_flight", 3, 2, 1]])
    );
}

#[tokio::test]
async fn while_redis_is_down_on_store_error_decides_at_once_and_nothing_is_left_after() {
    let redis = Redis::reserve();
    let policy = |choice| chat(&format!("{BOTH}, max_wait: 10m, on_store_error: {choice}"));
    let [deny, allow, local] =
        ["deny", "allow", "local"].map(|it| start(&policy(it), Some(redis.url())));
    assert_eq!(deny.client().get(ENDLESS).await.status, 503);
    let mut uncounted = Vec::new();
    for _ in 0..4 {
        uncounted.push(open(&allow, ENDLESS).await);
    }

    local.client().get("/?stream_ms=1&cost=50").await;
    let (first, second) = (open(&local, ENDLESS).await, open(&local, ENDLESS).await);
    let mut third = local.client().open(Request::get(ENDLESS)).await;
    measures(&local, "waiting", 1).await;
    drop(first);
    assert_eq!(third.head().await.number("x-ratelimit-remaining"), 50);

    redis.launch();
    let is_back = async || deny.client().get("/?cost=1").await.status == 200;
    eventually_async("Redis is back", is_back).await;
    drop((uncounted, second, third));
    measures(&local, "in_flight", 0).await;
    Watcher::new(&policy("deny"), redis.url()).await.sees(&[0, 1]).await;
}

#[tokio::test]
async fn a_report_that_finds_redis_away_leaves_the_estimate_and_the_stream_whole() {
    let (redis, policy) = (Redis::start(), chat(BOTH));
    let way = weir_tests::Proxy::start(redis.addr());
    let weir = start(&policy, Some(&way.redis_url()));
    let mut stream = open(&weir, "/?stream_ms=1500&cost=1").await;
    way.refuse();
    assert!(stream.rest().await.ends_with(".\n"));
    way.pass();
    Watcher::new(&policy, redis.url()).await.sees(&[0, 300]).await;
}

#[tokio::test]
async fn admission_is_one_script_call_and_needs_no_more_than_the_least_acl() {
    let redis = Redis::start_with_acl("~weir:* +evalsha +eval +time +mget +set +del +pttl");
    let policy = "store_timeout: 20s
rules:
  - {name: chat, match: '*', key: global, limit: [20 in flight, 9000/hour], cost: {estimate: 10}, max_wait: 1s}
  - {name: address, match: '*', key: ip, limit: [20 in flight, 99/hour]}";
    let weir = start(policy, Some(redis.url()));
    let script_calls = || redis.calls("evalsha") + redis.calls("eval");
    let (mut streams, mut calls) = (Vec::new(), Vec::new());
    for _ in 0..15 {
        let before = script_calls();
        streams.push(open(&weir, ENDLESS).await);
        calls.push(script_calls() - before);
    }
    // The first loads the script, and a probe or a renewal may fall among the others.
    assert!(calls.iter().filter(|calls| **calls == 1).count() >= 10, "{calls:?}");

    weir.client().get("/?cost=3").await;
    weir.client().get("/?cost=30").await;
    drop(streams);
    Watcher::new(policy, redis.url()).await.sees(&[0, 183]).await;
    assert!(!weir.stderr().contains("WARN"), "{}", weir.stderr());
}
