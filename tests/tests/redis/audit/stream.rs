//! The Redis stream sink.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::Reason;
use tower_weir::audit::{AuditEvent, RedisStream};
use weir_tests::{Cluster, Logs, Redis, eventually_async};

use super::{DENY, DENY_AND_WAIT};
use crate::support::{builder, connect, refusal};

const KEY: &str = "weir:audit";

/// Newest first.
async fn subjects(stream: &RedisStream) -> Vec<String> {
    let mut subjects = Vec::new();
    let read = |record: &[u8]| serde_json::from_slice::<AuditEvent>(record).unwrap().subject;
    stream.for_each(|record| subjects.extend(read(record))).await.unwrap();
    subjects
}

async fn keeps_the_newest(url: &str, owner: &Redis) {
    let store = connect(url).await;
    let stream = RedisStream::new(&store, KEY).with_max_len(450);
    let limiter = builder(DENY).audit(stream.clone()).build().unwrap();
    let all: Vec<_> = (0..1_000).map(|n| format!("user:{n}")).collect();
    for subject in &all {
        refusal(&limiter, "r", subject).await;
    }
    assert!(limiter.flush().await);

    assert!(subjects(&stream).await.iter().eq(all.iter().rev().take(450)));
    assert_eq!(owner.command(&["XLEN", KEY]).int(), 450);
    assert_eq!((owner.command(&["TTL", KEY]).int() + 3_600) / 86_400, 90);
    let first = owner.command(&["XRANGE", KEY, "-", "+", "COUNT", "1"]);
    assert!(first.array()[0].array()[1].field("event").text().contains(r#""subject":"user:550""#));
}

#[tokio::test]
async fn the_stream_keeps_the_newest_events_and_expires() {
    let redis = Redis::start();
    keeps_the_newest(redis.url(), &redis).await;
}

#[tokio::test]
async fn the_stream_is_bounded_on_a_cluster_and_follows_its_slot() {
    let cluster = Cluster::start();
    keeps_the_newest(cluster.url(), cluster.owner(KEY)).await;

    let stream = RedisStream::new(&connect(cluster.url()).await, KEY).with_max_len(3);
    let limiter = builder(DENY_AND_WAIT).audit(stream.clone()).build().unwrap();
    let slot = cluster.slot(KEY);
    let moving = cluster.begin_move(slot, cluster.other_primary(slot));
    refusal(&limiter, "r", "before").await;
    assert_eq!(moving.migrate_keys(1), 1);
    refusal(&limiter, "r", "during").await;
    assert_eq!(subjects(&stream).await[0], "during");
    moving.finish();
    refusal(&limiter, "r", "after").await;
    assert_eq!(subjects(&stream).await, ["after", "during", "before"]);
}

#[tokio::test]
async fn events_go_to_the_log_while_the_streams_redis_is_down() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let store = connect(redis.url()).await;
    let stream = RedisStream::new(&store, KEY);
    let limiter = builder(DENY_AND_WAIT).store(store).audit(stream.clone());
    let limiter = limiter.audit_timeout(Duration::from_secs(30)).build().unwrap();

    redis.kill();
    let refusals = join_all((0..10).map(|_| refusal(&limiter, "r", "user:a"))).await;
    assert_eq!(refusals, [Some(Reason::StoreUnavailable); 10]);
    assert_eq!((logs.lines_with("record=").len(), limiter.dropped_audit_events()), (10, 10));

    redis.launch();
    eventually_async("it is up", async || limiter.health() == tower_weir::store::Health::Up).await;
    assert_eq!(refusal(&limiter, "r", "user:b").await, Some(Reason::LimitExceeded));
    assert_eq!(subjects(&stream).await, ["user:b"]);
}

#[tokio::test]
async fn a_key_of_another_type_fails_the_sink_and_not_the_store() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    redis.command(&["SET", KEY, "taken"]);
    let store = connect(redis.url()).await;
    let limiter = builder(DENY).audit(RedisStream::new(&store, KEY)).store(store).build().unwrap();
    for _ in 0..3 {
        assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::LimitExceeded));
        assert!(limiter.flush().await);
    }
    assert_eq!((logs.lines_with("WRONGTYPE").len(), limiter.dropped_audit_events()), (1, 3));
}
