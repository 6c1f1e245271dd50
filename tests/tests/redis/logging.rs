//! What the log says of trouble that is not a plain outage.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::store::Health;
use tower_weir::{Limiter, Policy, Reason};
use weir_tests::{Logs, Proxy, Redis, eventually_async};

use crate::support::{connect, limiter, refusal};

const RULE: &str = "{name: r, limit: 1000/hour}";

#[tokio::test]
async fn a_server_on_the_brink_is_one_outage() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let limiter = limiter(redis.url(), RULE).await;
    for _ in 0..5 {
        redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
        assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
        redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
        eventually_async("it serves", async || refusal(&limiter, "r", "user:a").await.is_none())
            .await;
    }
    eventually_async("the end is logged", async || logs.text().contains("available again")).await;
    assert_eq!((logs.lines_with("OOM").len(), logs.text().lines().count()), (1, 2));
}

#[tokio::test]
async fn requests_that_time_out_on_a_working_server_get_one_warning() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let proxy = Proxy::start(redis.addr());
    let store = connect(&proxy.redis_url()).await;
    let with_timeout = |timeout| {
        let policy = Policy::from_yaml(&format!("store_timeout: {timeout}\nrules: [{RULE}]"));
        Limiter::builder(policy.unwrap()).store(store.clone()).without_audit().build().unwrap()
    };
    let (patient, hasty) = (with_timeout("20s"), with_timeout("50ms"));
    assert_eq!(refusal(&patient, "r", "user:a").await, None);

    proxy.slow(Duration::from_millis(200));
    let refusals = join_all((0..20).map(|_| refusal(&hasty, "r", "user:a"))).await;
    assert_eq!(refusals, [Some(Reason::StoreUnavailable); 20]);
    assert_eq!(refusal(&patient, "r", "user:a").await, None);
    assert_eq!(hasty.health(), Health::Up);
    assert_eq!((logs.lines_with("`store_timeout`").len(), logs.text().lines().count()), (1, 1));
}

#[tokio::test]
async fn a_policy_that_can_evict_counters_gets_one_warning() {
    for (policy, warnings) in [("noeviction", 0), ("volatile-lru", 1), ("allkeys-lfu", 1)] {
        // As on a managed service.
        let args = ["--maxmemory-policy", policy, "--rename-command", "CONFIG", ""];
        let (redis, logs) = (Redis::start_with(&args), Logs::capture());
        let limiter = limiter(redis.url(), RULE).await;
        redis.command(&["CLIENT", "KILL", "TYPE", "normal"]);
        eventually_async("it serves", async || refusal(&limiter, "r", "user:a").await.is_none())
            .await;
        let lines = logs.lines_with("set maxmemory-policy to noeviction");
        assert_eq!(lines.len(), warnings);
        assert!(lines.iter().all(|line| line.contains("WARN") && line.contains(policy)));
    }
}

#[tokio::test]
async fn a_stall_of_this_process_is_not_taken_for_an_outage() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let store = connect(redis.url()).await;
    let policy = Policy::from_yaml(&format!("store_timeout: 1s\nrules: [{RULE}]")).unwrap();
    let limiter = Limiter::builder(policy).store(store).without_audit().build().unwrap();

    // As when the whole host is paused: Redis answers only a little after this process wakes.
    redis.freeze();
    let stall = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        std::thread::sleep(Duration::from_secs(2));
        tokio::time::sleep(Duration::from_millis(50)).await;
        redis.thaw();
    };
    let (late, ()) = tokio::join!(refusal(&limiter, "r", "user:a"), stall);
    assert_eq!(late, Some(Reason::StoreUnavailable));
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    assert_eq!(logs.lines_with("ERROR"), [""; 0]);
}
