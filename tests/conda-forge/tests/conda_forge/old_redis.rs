//! Redis 6.2, where a script can neither say that it writes nor ask what its user may do.

use std::time::Duration;

use tower_weir::control::{Change, Target};
use tower_weir::store::Health;
use tower_weir::{Call, Limiter, Policy, RedisStore};
use weir_tests::{Logs, Port, Redis, eventually_async};

#[tokio::test]
async fn a_block_is_made_and_heeded() {
    let redis = Redis::start_from_conda("redis-6.2");
    let limiter = async || {
        let policy = Policy::from_yaml("store_timeout: 20s\nrules: [{name: r, limit: 9/hour}]");
        let store = RedisStore::connect(redis.url()).await.unwrap();
        Limiter::builder(policy.unwrap()).store(store).without_audit().build().unwrap()
    };
    let block = Change::block(Target::user("a"), Duration::from_secs(600));
    limiter().await.control(block).await.unwrap();
    let decision = limiter().await.check(&Call::new("r").with_subject("user:a")).await.unwrap();
    assert_eq!(decision.refusal().and_then(|refusal| refusal.limit_type()), Some("ban"));
}

#[tokio::test]
async fn each_refusal_to_work_is_one_outage_that_names_the_cause() {
    let nobody = Port::reserve();
    for (cause, begin, end) in [
        ("OOM", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("READONLY", &format!("REPLICAOF 127.0.0.1 {nobody}"), "REPLICAOF NO ONE"),
        ("NOPERM", "ACL SETUSER default -set", "ACL SETUSER default +set"),
    ] {
        let (redis, logs) = (Redis::start_from_conda("redis-6.2"), Logs::capture());
        assert!(redis.info("server")["redis_version"].starts_with("6.2."));
        let policy =
            Policy::from_yaml("store_timeout: 20s\nrules: [{name: r, limit: 100/hour}]").unwrap();
        let store = RedisStore::connect(redis.url()).await.unwrap();
        let limiter = Limiter::builder(policy).store(store).without_audit().build().unwrap();
        let serves =
            async || limiter.check(&Call::new("r").with_subject("a")).await.unwrap().is_allowed();
        assert!(serves().await);

        redis.command(&begin.split(' ').collect::<Vec<_>>());
        assert!(!serves().await);
        eventually_async("it is down", async || limiter.health() == Health::Down).await;
        for _ in 0..30 {
            tokio::time::sleep(Duration::from_millis(20)).await;
            assert_eq!(limiter.health(), Health::Down);
        }
        assert_eq!((logs.lines_with(cause).len(), logs.text().lines().count()), (1, 1));
        redis.command(&end.split(' ').collect::<Vec<_>>());
        eventually_async("it serves", serves).await;
    }
}
