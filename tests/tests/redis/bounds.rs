//! What callers leave behind runs out, and has a cap.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::task::unconstrained;
use tower_weir::store::{
    Action, Entry, FakeClock, Health, Operation, Scope, Store, StoreErrorKind,
};
use tower_weir::{Call, Limiter, MemoryStore, Reason};
use weir_tests::{Cluster, Redis, eventually_async};

use crate::support::{builder, connect, key, limiter, refusal};

const ALGORITHMS: [&str; 4] = ["fixed", "calendar", "sliding", "token-bucket"];

fn a_rule_for_each_algorithm(settings: &str) -> String {
    ALGORITHMS.map(|name| format!("{{name: {name}, algorithm: {name}, {settings}}}")).join(", ")
}

async fn charge_new_subjects(limiter: &Limiter, count: usize) {
    let charge = async |n: usize| refusal(limiter, ALGORITHMS[n % 4], &format!("user:{n}")).await;
    for start in (0..count).step_by(250) {
        assert_eq!(join_all((start..start + 250).map(charge)).await, [None; 250]);
    }
}

#[tokio::test]
async fn an_idle_period_leaves_no_key_in_redis() {
    let redis = Redis::start();
    let limiter = limiter(redis.url(), &a_rule_for_each_algorithm("limit: 1/second")).await;
    charge_new_subjects(&limiter, 10_000).await;
    eventually_async("no key is left", async || redis.command(&["DBSIZE"]).int() == 0).await;
    assert_eq!(redis.info("stats")["expired_keys"], "10000");
}

#[tokio::test]
async fn an_idle_period_leaves_nothing_in_memory() {
    let clock = FakeClock::new();
    let store = MemoryStore::builder().clock(clock.clone()).build();
    let rules = a_rule_for_each_algorithm("limit: 1/minute");
    charge_new_subjects(&builder(&rules).store(store.clone()).build().unwrap(), 10_000).await;
    assert_eq!(store.len(), 10_000);
    clock.advance(Duration::from_secs(60));
    eventually_async("nothing is left", async || store.is_empty()).await;
}

#[tokio::test]
async fn a_flood_that_fills_the_memory_store_frees_no_exhausted_caller() {
    let store = MemoryStore::builder().capacity(1_000).clock(FakeClock::new()).build();
    let rules = a_rule_for_each_algorithm("limit: 2/minute");
    let limiter = builder(&rules).store(store.clone()).build().unwrap();
    for rule in ALGORITHMS.iter().chain(&ALGORITHMS) {
        assert_eq!(refusal(&limiter, rule, "user:greedy").await, None);
    }
    charge_new_subjects(&limiter, 10_000).await;
    assert_eq!(store.len(), 1_000);
    for rule in ALGORITHMS {
        assert_eq!(refusal(&limiter, rule, "user:greedy").await, Some(Reason::LimitExceeded));
    }
}

#[tokio::test]
async fn every_write_leaves_an_expiry_no_longer_than_the_state_needs() {
    let redis = Redis::start();
    let rules =
        a_rule_for_each_algorithm("limit: 2/month, ban: {after: 2, within: 1h, for: 1000h}");
    let limiter = limiter(redis.url(), &rules).await;
    for rule in ALGORITHMS {
        let call = Call::new(rule).with_subject("user:a");
        let hours_left = || redis.command(&["TTL", &key("user:a", rule)]).int() as f64 / 3_600.0;
        for step in ["check", "record", "refund", "check", "check"] {
            let _ = match step {
                "record" => limiter.record(&call).await,
                "refund" => limiter.refund(&call).await,
                _ => limiter.check(&call).await,
            }
            .unwrap();
            assert!((0.0..=31.0 * 24.0).contains(&hours_left()), "{rule} after {step}");
        }
        assert_eq!(refusal(&limiter, rule, "user:a").await, Some(Reason::Banned));
        assert_eq!(hours_left().round(), 1_000.0);
        let _ = limiter.reset(&call).await.unwrap();
    }
    assert_eq!(redis.keys().len(), 0);
}

#[tokio::test]
async fn the_queue_for_a_server_has_a_cap() {
    let redis = Redis::start();
    let (store, scope) = (connect(redis.url()).await, Scope::new("weir", "r"));
    let entries = [Entry::new(&scope, "user:a", &[])];
    let operation = Operation::new(Action::Peek, &entries).with_timeout(Duration::from_secs(60));
    // Nothing here yields, so the store's task takes none of them.
    let mut answers = (0..=65_536).map(|_| unconstrained(store.apply(&operation)).now_or_never());
    assert!(answers.by_ref().take(65_536).all(|answer| answer.is_none()));
    assert_eq!(answers.next().flatten().unwrap().unwrap_err().kind(), StoreErrorKind::Full);
}

#[tokio::test]
async fn a_dropped_store_leaves_no_connection_or_task() {
    let cluster = Cluster::start();
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let store = connect(cluster.url()).await;
    cluster.nodes()[2].kill();
    eventually_async("it is noticed", async || store.health() == Health::Degraded).await;
    assert!(tasks() > 0);
    drop(store);
    eventually_async("every task ends", async || tasks() == 0).await;
    // The one that is left is asking.
    let clients = || cluster.nodes()[0].info("clients")["connected_clients"].clone();
    eventually_async("every connection closes", async || clients() == "1").await;
}

#[tokio::test]
async fn a_shorter_deadline_finds_an_outage_sooner() {
    let redis = Redis::start();
    let rule = "{name: r, limit: 5/hour}";
    let limiter = limiter(redis.url(), rule).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);

    limiter.reload(tower_weir::Policy::from_yaml(&format!("rules: [{rule}]")).unwrap()).unwrap();
    redis.freeze();
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
    // A tenth of the first policy's deadline.
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(limiter.health(), Health::Down);
}

#[tokio::test]
async fn a_deadline_that_was_too_short_does_not_keep_a_distant_server_down() {
    let redis = Redis::start();
    let proxy = weir_tests::Proxy::start(redis.addr());
    let rule = "{name: r, limit: 50/hour}";
    let limiter = limiter(&proxy.redis_url(), rule).await;
    proxy.slow(Duration::from_millis(200));
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);

    let (patient, hasty) =
        (limiter.policy(), limiter.policy().to_builder().store_timeout(Duration::from_millis(20)));
    limiter.reload(hasty.build().unwrap()).unwrap();
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
    proxy.cut();
    limiter.reload(patient).unwrap();
    eventually_async("service is back", async || refusal(&limiter, "r", "user:a").await.is_none())
        .await;
}
