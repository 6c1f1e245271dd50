//! One limit across processes, restarts and clocks.

use std::time::Duration;

use tower_weir::store::{Clock, FakeClock, SystemClock};
use tower_weir::{Call, Caller, Reason};
use weir_tests::{Client, Cluster, Nginx, Redis, Request, Weir, count_status};

use crate::support::{
    builder, check, connect, denials, limiter, policy_text, records, refusal, used,
};

#[tokio::test]
async fn two_processes_behind_nginx_pass_exactly_the_limit_and_audit_the_rest() {
    let redis = Redis::start();
    let policy = policy_text("{name: all, match: '*', key: ip, limit: 100/hour}");
    let weirs = [(); 2].map(|()| {
        let weir = Weir::builder().policy(&policy).redis(redis.url());
        weir.args(["--audit-file", "audit.jsonl"]).start()
    });
    let nginx = Nginx::start(&weirs.each_ref().map(Weir::addr));

    let responses = Client::new(nginx.addr()).flood(2_000, 64, |_| Request::get("/")).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (100, 1_900));
    let audited = weirs.each_ref().map(|weir| {
        assert!(weir.terminate().success());
        denials(&records(&weir.dir().join("audit.jsonl")))
    });
    assert_eq!(audited.iter().sum::<usize>(), 1_900);
    assert!(audited.iter().all(|count| *count > 0), "both took part: {audited:?}");
}

#[tokio::test]
async fn a_flushed_script_or_a_restart_between_requests_is_no_error() {
    let redis = Redis::start();
    let policy = policy_text("{name: all, match: '*', key: ip, limit: 10/hour}");
    let weir = Weir::builder().policy(policy).redis(redis.url()).start();
    let remaining = async || weir.client().get("/").await.number("x-ratelimit-remaining");

    assert_eq!(remaining().await, 9);
    redis.command(&["SCRIPT", "FLUSH"]);
    assert_eq!(remaining().await, 8);
    for expected in [7, 6, 5] {
        redis.restart_with_data();
        assert_eq!(remaining().await, expected);
    }
}

#[tokio::test]
async fn hosts_whose_clocks_differ_by_a_minute_decide_as_one() {
    let redis = Redis::start();
    for algorithm in ["fixed", "sliding", "token-bucket"] {
        // On either host's own clock, what the other charged would have run out.
        let rules = format!("{{name: {algorithm}, limit: 2/minute, algorithm: {algorithm}}}");
        let mut hosts = Vec::new();
        for ahead in [0, 60] {
            let clock = FakeClock::new();
            clock.advance(Duration::from_secs(ahead));
            hosts.push(
                builder(&rules).store(connect(redis.url()).await).clock(clock).build().unwrap(),
            );
        }
        let start = SystemClock.now();
        for host in &hosts {
            assert_eq!(refusal(host, algorithm, "user:a").await, None);
        }
        let mut resets = Vec::new();
        for host in &hosts {
            let decision = check(host, algorithm, "user:a").await;
            assert_eq!(decision.refusal().unwrap().reason(), Reason::LimitExceeded);
            resets.push(decision.tightest().unwrap().reset_at());
        }
        assert_eq!(resets[0], resets[1]);
        let latest = std::time::SystemTime::from(SystemClock.now()) + Duration::from_secs(61);
        assert!((start.into()..latest).contains(&resets[0]), "the time is the server's");
    }
}

#[tokio::test]
async fn a_user_who_is_denied_takes_nothing_from_the_organisation() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    let rules = "{name: user, key: user, limit: 5/minute}, {name: org, key: org, limit: 10/minute}";
    for url in [redis.url(), cluster.url()] {
        let limiter = limiter(url, rules).await;
        for (user, sent) in [("a", 8), ("b", 5)] {
            let caller = Caller::new().with_user(user).with_org("acme");
            let call = Call::new("user").with_rule("org").with_caller(caller);
            for n in 0..sent {
                assert_eq!(limiter.check(&call).await.unwrap().is_allowed(), n < 5);
            }
        }
        assert_eq!(used(&limiter, "org", "org:acme").await, 10);
    }
}
