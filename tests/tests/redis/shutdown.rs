//! What a process leaves in Redis when it exits right after its last response.

use tower_weir::Call;
use weir_tests::{Logs, Redis};

use crate::support::{check, limiter};

const RULE: &str = "{name: r, limit: [1 in flight, 1000/hour], cost: {estimate: 100}}";

/// The runtime has one thread, so what is not awaited is never sent.
#[tokio::main(flavor = "current_thread")]
async fn serve_one_and_exit(url: &str, true_cost: Option<u64>) {
    let app = limiter(url, RULE).await;
    let decision = check(&app, "r", "user:a").await;
    assert!(decision.is_allowed());
    drop(true_cost.map(|cost| decision.settle(cost)));
    drop(decision);
    assert!(app.flush().await);
}

#[tokio::main(flavor = "current_thread")]
async fn usage(url: &str) -> Vec<u64> {
    let seen = limiter(url, RULE).await.peek(&Call::new("r").with_subject("user:a")).await;
    seen.unwrap().limits().map(|limit| limit.used()).collect()
}

#[test]
fn flush_waits_for_freed_places_and_true_costs() {
    let redis = Redis::start();
    for (true_cost, total) in [(None, 100), (Some(7), 107), (Some(300), 407)] {
        serve_one_and_exit(redis.url(), true_cost);
        assert_eq!(usage(redis.url()), [0, total]);
    }
}

#[test]
fn a_runtime_that_shuts_down_logs_no_outage() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let log = tracing::dispatcher::get_default(Clone::clone);
    // The order in which the workers end their tasks is a matter of chance.
    for _ in 0..200 {
        let log = log.clone();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .on_thread_start(move || std::mem::forget(tracing::dispatcher::set_default(&log)))
            .enable_all()
            .build()
            .unwrap();
        runtime.block_on(async {
            let app = limiter(redis.url(), RULE).await;
            drop(check(&app, "r", "user:a").await);
            assert!(app.flush().await);
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        });
    }
    assert_eq!(logs.lines_with("ERROR"), [""; 0]);
}
