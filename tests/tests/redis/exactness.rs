//! One limit across processes, restarts and clocks.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tower_weir::audit::AuditEvent;
use tower_weir::store::{Clock, SystemClock};
use tower_weir::{Call, Caller};
use weir_tests::{Client, Cluster, Nginx, Redis, Request, Weir, count_status, eventually_async};

use crate::support::{check, denials, limiter, policy_text, records, used};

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
    let server_time = || redis.command(&["TIME"]).array()[0].text().parse::<u64>().unwrap();
    let algorithms = ["calendar", "fixed", "sliding", "token-bucket"];
    let rule =
        |name| format!("{{name: {name}, match: /{name}, limit: 3/minute, algorithm: {name}}}");
    let policy = policy_text(&algorithms.map(rule).join(", "));
    // On each host's own clock, what the one before it charged would have run out.
    let skews = [-60, 0, 60];
    let hosts = skews.map(|ahead| {
        let weir = Weir::builder().policy(&policy).redis(redis.url());
        let weir = if ahead == 0 { weir } else { weir.clock_ahead(ahead) };
        weir.args(["--audit-file", "audit.jsonl"]).start()
    });

    eventually_async("the calendar minute has time left", async || server_time() % 60 < 50).await;
    let start = SystemTime::from(SystemClock.now());
    for algorithm in algorithms {
        let (path, first) = (format!("/{algorithm}"), server_time());
        for (host, remaining) in hosts.iter().zip([2, 1, 0]) {
            let response = host.client().get(&path).await;
            let got = (response.status.as_u16(), response.number("x-ratelimit-remaining"));
            assert_eq!(got, (200, remaining), "{algorithm}");
        }
        let mut resets = Vec::new();
        for host in &hosts {
            let response = host.client().get(&path).await;
            assert_eq!(response.status, 429, "{algorithm}");
            assert!((1..=60).contains(&response.number("retry-after")), "{response:?}");
            resets.push(response.number("x-ratelimit-reset"));
        }
        assert_eq!(resets, [resets[0]; 3], "{algorithm}");
        assert!((first..=server_time() + 61).contains(&resets[0]), "the time is the server's");
    }

    // An audit event has its host's time, cut to the millisecond.
    let run = start - Duration::from_millis(1)..=SystemClock.now().into();
    for (host, ahead) in hosts.iter().zip(skews) {
        assert!(host.terminate().success());
        let record = records(&host.dir().join("audit.jsonl")).remove(0);
        let time = serde_json::from_value::<AuditEvent>(record).unwrap().time;
        let skew = Duration::from_secs(ahead.unsigned_abs());
        let true_time = if ahead < 0 { time + skew } else { time - skew };
        assert!(run.contains(&true_time), "{time:?} is not {ahead} s from {run:?}");
    }
}

#[tokio::test]
async fn requests_that_wait_together_share_script_calls_of_bounded_size() {
    for (algorithm, most_in_a_call) in [("fixed", 120), ("sliding", 50)] {
        let redis = Redis::start();
        let rule = format!("{{name: r, limit: 1/hour, algorithm: {algorithm}}}");
        let limiter = limiter(redis.url(), &rule).await;
        let charge = async |user| check(&limiter, "r", &format!("user:{user}")).await.is_allowed();
        assert_eq!(join_all((0..1_200).map(charge)).await, [true; 1_200]);
        // A call reads all its keys with one `MGET`.
        let calls = redis.calls("mget");
        assert!((1_200 / most_in_a_call..120).contains(&calls), "{algorithm}: {calls}");
    }
}

#[tokio::test]
async fn a_request_under_three_rules_is_one_script_call() {
    let redis = Redis::start();
    let policy = policy_text(
        "{name: address, match: '*', key: ip, limit: [30/hour, 99/day]}, \
         {name: item, match: '/{id}', key: 'param:id', limit: 30/hour, algorithm: sliding}, \
         {name: all, match: '*', key: global, limit: 20/hour, algorithm: token-bucket}",
    );
    let weir = Weir::builder().policy(policy).redis(redis.url()).start();
    let script_calls = || redis.calls("evalsha") + redis.calls("eval");
    for (status, requests) in [(200, 20), (429, 7)] {
        let mut calls = Vec::new();
        for _ in 0..requests {
            let before = script_calls();
            assert_eq!(weir.client().get("/7").await.status, status);
            calls.push(script_calls() - before);
        }
        // The probe of an idle connection is a script call too, and may fall beside a request.
        calls.sort_unstable();
        assert_eq!((calls[0], calls[requests / 2]), (1, 1), "{status}: {calls:?}");
    }
    assert_eq!(redis.keys().len(), 3);
}

#[tokio::test]
async fn a_few_requests_share_one_call_and_a_burst_reaches_an_idle_server_in_two() {
    let redis = Redis::start();
    let limiter = limiter(redis.url(), "{name: r, limit: 100/hour}").await;
    for (burst, expected) in [(7, 1), (24, 2)] {
        let subjects = Vec::from_iter((0..burst).map(|n| format!("user:{n}")));
        let mut calls = Vec::new();
        for _ in 0..9 {
            let before = redis.calls("evalsha");
            let decisions = join_all(subjects.iter().map(|it| check(&limiter, "r", it))).await;
            assert!(decisions.iter().all(|decision| decision.is_allowed()));
            calls.push(redis.calls("evalsha") - before);
        }
        // A probe may fall beside a burst.
        calls.sort_unstable();
        assert_eq!(calls[4], expected, "{burst}: {calls:?}");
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
