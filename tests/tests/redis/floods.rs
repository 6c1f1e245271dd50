//! A denied subject that keeps asking is answered without Redis, and still truly.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use metrics_exporter_prometheus::PrometheusBuilder;
use tower_weir::store::FakeClock;
use tower_weir::{Call, Limiter, Reason};
use weir_tests::{Redis, Request, Weir, count_status};

use crate::support::{builder, check, connect_with_clock, limiter, policy, policy_text, refusal};

const RULE: &str = "{name: r, limit: 1/hour}";

/// Asks one at a time, so that each request that reaches Redis is one `MGET` there.
async fn flood(limiter: &Limiter, count: usize, expected: Reason) {
    for _ in 0..count {
        assert_eq!(refusal(limiter, "r", "user:a").await, Some(expected));
    }
}

async fn flooded(redis: &Redis) -> Limiter {
    let limiter = limiter(redis.url(), RULE).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    flood(&limiter, 100, Reason::LimitExceeded).await;
    limiter
}

#[tokio::test]
async fn under_a_hundredth_of_a_flood_reaches_redis() {
    let redis = Redis::start();
    flood(&flooded(&redis).await, 9_900, Reason::LimitExceeded).await;
    assert!(redis.calls("mget") < 100, "{}", redis.calls("mget"));
}

#[tokio::test]
async fn under_a_hundredth_of_a_concurrent_flood_reaches_redis() {
    let (redis, recorder) = (Redis::start(), PrometheusBuilder::new().build_recorder());
    let _installed = metrics::set_default_local_recorder(&recorder);
    let limiter = limiter(redis.url(), RULE).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    let caller = async |_| {
        for _ in 0..1_250 {
            flood(&limiter, 1, Reason::LimitExceeded).await;
            tokio::task::yield_now().await;
        }
    };
    join_all((0..16).map(caller)).await;
    // Like requests travel as one, so Redis cannot count them. Each one that waits for it is timed.
    let metrics = recorder.handle().render();
    let sent =
        metrics.lines().find_map(|line| line.strip_prefix("rate_store_latency_seconds_count "));
    assert!((16..200).contains(&sent.unwrap().parse::<u32>().unwrap()), "{sent:?} of 20,000");
}

#[tokio::test]
async fn a_concurrent_flood_over_http_makes_few_script_calls() {
    let redis = Redis::start();
    let policy = policy_text("{name: all, match: '*', key: ip, limit: 1/hour}");
    let weir = Weir::builder().policy(policy).redis(redis.url()).start();
    let responses = weir.client().flood(10_000, 16, |_| Request::get("/")).await;
    assert_eq!(count_status(&responses, 429), 9_999);
    assert!(redis.calls("mget") < 100, "{}", redis.calls("mget"));
}

#[tokio::test]
async fn a_reset_by_another_process_shows_within_a_second() {
    let redis = Redis::start();
    let (other, limiter) = (limiter(redis.url(), RULE).await, flooded(&redis).await);
    let _ = other.reset(&Call::new("r").with_subject("user:a")).await.unwrap();
    let reset = Instant::now();
    loop {
        let asked_after = reset.elapsed();
        if refusal(&limiter, "r", "user:a").await.is_none() {
            break;
        }
        assert!(asked_after < Duration::from_secs(1));
    }
}

#[tokio::test]
async fn a_reset_a_refund_or_a_raised_limit_here_shows_at_once() {
    let redis = Redis::start();
    let (limiter, call) = (flooded(&redis).await, Call::new("r").with_subject("user:a"));
    for change in ["reset", "refund", "raise"] {
        match change {
            "reset" => _ = limiter.reset(&call).await.unwrap(),
            "refund" => _ = limiter.refund(&call).await.unwrap(),
            _ => limiter.reload(policy("{name: r, limit: 2/hour}")).unwrap(),
        }
        assert_eq!(refusal(&limiter, "r", "user:a").await, None, "after a {change}");
        flood(&limiter, 100, Reason::LimitExceeded).await;
    }
}

#[tokio::test]
async fn a_remembered_denial_counts_down_and_ends_on_time() {
    let (redis, clock) = (Redis::start(), FakeClock::new());
    let store = connect_with_clock(redis.url(), &clock).await;
    let limiter = builder(RULE).store(store).without_audit().build().unwrap();
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    flood(&limiter, 100, Reason::LimitExceeded).await;

    clock.advance(Duration::from_secs(3_590));
    let wait = check(&limiter, "r", "user:a").await.refusal().unwrap().retry_after().unwrap();
    assert_eq!(wait, Duration::from_secs(10));
    clock.advance(wait);
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn a_ban_counts_every_denial_and_its_flood_then_spares_redis() {
    let redis = Redis::start();
    let rule = "{name: r, limit: 1/hour, ban: {after: 300, within: 1h, for: 2h}}";
    let (one, other) = (limiter(redis.url(), rule).await, limiter(redis.url(), rule).await);
    assert_eq!(refusal(&one, "r", "user:a").await, None);
    flood(&one, 150, Reason::LimitExceeded).await;
    flood(&other, 149, Reason::LimitExceeded).await;

    let before = redis.calls("mget");
    flood(&one, 10_000, Reason::Banned).await;
    assert!(redis.calls("mget") - before < 100);
}
