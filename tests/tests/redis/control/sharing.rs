//! How a change reaches every process, on every shape of Redis.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::control::{Change, Target};
use tower_weir::{Limiter, Reason};
use weir_tests::{Cluster, Front, Logs, Redis, Sentinel, Twemproxy, Verdict, eventually_async};

use super::{HOUR, RULE, block, decide, is_blocked, user};
use crate::hosted::{no_first_line, one_endpoint, serverless};
use crate::support::{check, documented_acl, limiter, policy, reason};

const PROMISED: Duration = Duration::from_secs(2);
const BANNING: &str = "{name: b, limit: 0/hour, ban: {after: 1, within: 1m, for: 1h}}";

/// Changes made by one process are heeded by one that runs, and by the first request of a new one.
async fn is_shared(url: &str) {
    let (admin, app) = (limiter(url, RULE).await, limiter(url, RULE).await);
    assert!(!is_blocked(&app, user("7")).await);
    // Enough to fall on most pages.
    for n in 0..100 {
        block(&admin, Target::user(n.to_string())).await;
    }
    admin.control(Change::limits("r", Target::user("a"), "3/day", HOUR)).await.unwrap();
    admin.control(Change::lift_block(Target::user("8"))).await.unwrap();
    sleep(PROMISED).await;
    for process in [app, limiter(url, RULE).await] {
        for n in 0..100 {
            assert_eq!(is_blocked(&process, user(&n.to_string())).await, n != 8, "{url}: {n}");
        }
        assert_eq!(decide(&process, "r", user("a")).await.tightest().unwrap().max(), 3);
    }
}

#[tokio::test]
async fn the_least_acl_is_enough_and_nothing_is_logged() {
    let (redis, logs) = (Redis::start_with_acl(documented_acl("Always")), Logs::capture());
    is_shared(redis.url()).await;
    assert_eq!(logs.text(), "");
}

#[tokio::test]
async fn they_are_shared_under_sentinel_on_a_cluster_and_behind_twemproxy() {
    let (sentinel, cluster, proxy) = (Sentinel::start(), Cluster::start(), Twemproxy::start(3));
    join_all([sentinel.url(), cluster.url(), proxy.url()].map(is_shared)).await;
}

#[tokio::test]
async fn they_are_shared_on_hosted_services() {
    let on = async |service: fn(&[String]) -> Verdict| {
        let redis = Redis::start();
        is_shared(Front::start(&[&redis], service).url()).await;
    };
    join_all([one_endpoint, serverless, no_first_line].map(on)).await;
}

#[tokio::test]
async fn an_idle_process_is_quiet_and_its_first_request_heeds_a_change() {
    let redis = Redis::start();
    let front = Front::start(&[&redis], |_| Verdict::Pass(0));
    let (admin, app) = (limiter(redis.url(), RULE).await, limiter(front.url(), RULE).await);
    block(&admin, Target::user("other")).await;
    assert!(!is_blocked(&app, user("a")).await);
    eventually_async("no more commands come", async || {
        let before = front.commands().len();
        sleep(Duration::from_millis(2_500)).await;
        front.commands().len() == before
    })
    .await;
    block(&admin, Target::user("a")).await;
    assert!(is_blocked(&app, user("a")).await);
}

#[tokio::test]
async fn a_busy_process_reads_them_by_the_second_and_not_by_the_request() {
    let redis = Redis::start();
    let front = Front::start(&[&redis], |_| Verdict::Pass(0));
    block(&limiter(redis.url(), RULE).await, Target::user("other")).await;
    let (started, app) = (std::time::Instant::now(), limiter(front.url(), RULE).await);
    for _ in 0..500 {
        assert!(!is_blocked(&app, user("a")).await);
    }
    let is_read = |command: &&Vec<String>| command.iter().any(|word| word.contains("{~controls}"));
    let reads = front.commands().iter().filter(is_read).count() as u64;
    assert!((2..=3 + started.elapsed().as_secs()).contains(&reads), "{reads}");
}

#[tokio::test]
async fn a_raised_limit_gets_past_remembered_denials() {
    let (redis, rule) = (Redis::start(), "{name: r, limit: 1/hour}");
    let (admin, app) = (limiter(redis.url(), rule).await, limiter(redis.url(), rule).await);
    for _ in 0..50 {
        drop(decide(&app, "r", user("a")).await);
    }
    admin.control(Change::limits("r", Target::user("a"), "2/hour", HOUR)).await.unwrap();
    let passes = async || decide(&app, "r", user("a")).await.is_allowed();
    weir_tests::within_async(PROMISED, "the flood gets one more", passes).await;
    assert!(!passes().await);
}

#[tokio::test]
async fn a_block_and_a_lowered_limit_get_past_leased_units() {
    let (redis, rule) =
        (Redis::start(), "{name: r, key: global, limit: 1000000/hour, lease: true}");
    let app = limiter(redis.url(), rule).await;
    for _ in 0..500 {
        assert!(decide(&app, "r", user("a")).await.is_allowed());
    }
    block(&app, Target::user("a")).await;
    assert!(is_blocked(&app, user("a")).await);
    app.control(Change::limits("r", Target::everyone(), "400/hour", HOUR)).await.unwrap();
    assert_eq!(reason(&decide(&app, "r", user("b")).await), Some(Reason::LimitExceeded));
}

#[tokio::test]
async fn in_an_outage_the_last_known_stay_in_force_until_they_end() {
    let (redis, rule) = (Redis::start(), "{name: r, limit: 9/hour, on_store_error: local}");
    let app = limiter(redis.url(), rule).await;
    block(&app, Target::user("long")).await;
    app.control(Change::limits("r", Target::user("a"), "0/hour", HOUR)).await.unwrap();
    app.control(Change::block(Target::user("short"), Duration::from_secs(3))).await.unwrap();
    redis.kill();
    app.reload(policy(rule)).unwrap();
    assert!(is_blocked(&app, user("short")).await);
    sleep(Duration::from_millis(3_100)).await;
    assert!(!is_blocked(&app, user("short")).await && is_blocked(&app, user("long")).await);
    assert_eq!(reason(&decide(&app, "r", user("a")).await), Some(Reason::LimitExceeded));
    assert!(app.control(Change::lift_block(Target::user("long"))).await.is_err());

    let seen = app.peek(&tower_weir::Call::new("r").with_caller(user("long"))).await.unwrap();
    assert_eq!((reason(&seen), seen.limits().count()), (Some(Reason::Banned), 0));
    assert!(seen.refusal().unwrap().retry_after().is_some_and(|wait| wait > HOUR / 2));
}

#[tokio::test]
async fn operators_who_act_at_once_lose_no_change() {
    let redis = Redis::start();
    let operators = join_all((0..16).map(|_| limiter(redis.url(), RULE))).await;
    let act = async |(number, operator): (usize, &Limiter)| {
        for n in 0..40 {
            block(operator, Target::user(format!("{number}-{n}"))).await;
        }
    };
    join_all(operators.iter().enumerate().map(act)).await;
    assert_eq!(limiter(redis.url(), RULE).await.controls().await.unwrap().len(), 640);
}

#[tokio::test]
async fn bans_are_found_on_every_primary_and_a_proxy_says_that_it_cannot() {
    let (cluster, proxy) = (Cluster::start(), Twemproxy::start(1));
    let app = limiter(cluster.url(), &format!("{RULE}, {BANNING}")).await;
    let mut subjects = Vec::from_iter((0..30).map(|n| format!("user:{{~({n}}}")));
    for subject in &subjects {
        drop((check(&app, "b", subject).await, check(&app, "r", subject).await));
    }
    subjects.sort();
    assert_eq!(
        Vec::from_iter(app.bans().await.unwrap().into_iter().map(|it| it.subject)),
        subjects
    );

    let (app, logs) = (limiter(proxy.url(), BANNING).await, Logs::capture());
    assert!(app.bans().await.unwrap_err().to_string().contains("SCAN"));
    assert_eq!(reason(&check(&app, "b", "user:a").await), Some(Reason::LimitExceeded));
    assert_eq!(logs.text(), "");
}

#[tokio::test]
async fn in_an_outage_the_usage_route_tells_a_blocked_caller_what_it_tells_all() {
    let redis = Redis::start();
    let app = limiter(redis.url(), RULE).await;
    block(&app, Target::ip("127.0.0.1")).await;
    let server = weir_tests::serve(axum::Router::new().route("/", app.usage_handler())).await;
    let usage = async || server.client().send(weir_tests::Request::get("/")).await;
    assert_eq!(usage().await.json()["limits"][0]["banned"], true);
    redis.kill();
    assert_eq!(usage().await.status, 503);
}
