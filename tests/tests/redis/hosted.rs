//! Hosted services, imitated by a front that refuses what each is documented to refuse.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::join_all;
use tower_weir::{Call, Limiter, Policy, Reason};
use weir_tests::{
    Cluster, Front, Logs, Port, Redis, Reply, Request, Verdict, Weir, count_status, eventually,
    eventually_async,
};

use crate::access::{limiter_in_any_state, only_line, signed_in, stays_down};
use crate::conformance::conforms;
use crate::sharded::{FIVE, passed_of_a_crowd};
use crate::support::{connect, documented_acl, limiter, policy_text, refusal};

type Service = fn(&[String]) -> Verdict;

fn is_admin(command: &[String]) -> bool {
    matches!(&*command[0], "CLIENT" | "INFO" | "CLUSTER" | "SCRIPT" | "CONFIG" | "HELLO")
}

fn is_keyless_script(command: &[String]) -> bool {
    command[0].starts_with("EVAL") && Front::keys_of(command).is_empty()
}

/// As Redis Enterprise answers.
pub(crate) fn one_endpoint(command: &[String]) -> Verdict {
    let mut tags = Front::keys_of(command).iter().map(|key| key.split(['{', '}']).nth(1));
    match tags.next() {
        Some(first) if tags.any(|tag| tag != first) => {
            Verdict::refuse("CROSSSLOT Keys in request don't hash to the same slot")
        }
        _ if command[0] == "CLUSTER" => Verdict::refuse("ERR command is not allowed"),
        _ => Verdict::Pass(0),
    }
}

/// As ElastiCache Serverless answers.
pub(crate) fn serverless(command: &[String]) -> Verdict {
    match command {
        _ if is_keyless_script(command) => {
            Verdict::refuse("ERR Lua scripts without any input keys are not supported")
        }
        _ if is_admin(command) => Verdict::refuse("ERR unknown command"),
        _ => one_endpoint(command),
    }
}

/// As Redis 6.2 and Dragonfly answer.
pub(crate) fn no_first_line(command: &[String]) -> Verdict {
    if command[0] == "EVAL" && command[1].starts_with('#') {
        return Verdict::refuse(
            "ERR Error compiling script (new function): user_script:1: unexpected symbol near '#'",
        );
    }
    Verdict::Pass(0)
}

fn most_keys_in_a_decision(front: &Front) -> usize {
    let commands = front.commands();
    let decisions = commands.iter().filter(|command| command[0] == "EVALSHA");
    decisions.map(|command| Front::keys_of(command).len()).max().unwrap()
}

#[tokio::test]
async fn an_endpoint_that_answers_crossslot_serves_every_caller() {
    let redis = Redis::start();
    let front = Front::start(&[&redis], one_endpoint);
    let policy = policy_text(
        "{name: own, match: '*', key: ip, limit: 1/hour}, {name: all, match: '*', key: global, limit: 600/hour}",
    );
    let weir = Weir::builder().policy(policy).redis(front.url()).start();
    let from =
        |n: usize| Request::get("/").forwarded_for(format!("198.18.{}.{}", n / 250, n % 250));
    assert_eq!(count_status(&weir.client().flood(600, 32, from).await, 200), 600);
    assert_eq!(count_status(&weir.client().flood(700, 32, from).await, 429), 700);
}

#[tokio::test]
async fn a_database_that_gets_more_shards_while_in_use_fails_no_request() {
    let (redis, sharded) = (Redis::start(), Arc::new(AtomicBool::new(false)));
    let is_sharded = sharded.clone();
    let front = Front::start(&[&redis], move |command| {
        if is_sharded.load(SeqCst) { one_endpoint(command) } else { Verdict::Pass(0) }
    });
    let limiters = [limiter(front.url(), "{name: r, limit: 25/hour}").await];
    assert_eq!(passed_of_a_crowd(&limiters).await, 2_000);
    sharded.store(true, SeqCst);
    assert_eq!(passed_of_a_crowd(&limiters).await, 500);
}

#[tokio::test]
async fn a_cluster_of_one_shard_is_served_by_its_plain_url() {
    let bus = Port::reserve();
    let redis =
        Redis::start_with(&["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()]);
    redis.command(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    eventually("it is formed", || redis.command(&["CLUSTER", "INFO"]).text().contains("state:ok"));
    assert_eq!(passed_of_a_crowd(&[limiter(redis.url(), FIVE).await]).await, 500);
}

#[tokio::test]
async fn each_imitated_service_conforms_and_is_exact_with_no_log_line() {
    let services: [Service; 3] = [one_endpoint, serverless, no_first_line];
    for service in services {
        let (redis, logs) = (Redis::start(), Logs::capture());
        let front = Front::start(&[&redis], service);
        assert_eq!(passed_of_a_crowd(&[limiter(front.url(), FIVE).await]).await, 500);
        assert_eq!(logs.text(), "");
        conforms(front.url()).await;
    }
}

#[tokio::test]
async fn a_cluster_that_runs_no_keyless_script_is_served() {
    let redis = Redis::start();
    let port = Arc::new(std::sync::OnceLock::<i64>::new());
    let own = port.clone();
    let front = Front::start(&[&redis], move |command| {
        if command[0] != "CLUSTER" {
            return serverless(command);
        }
        let node = Reply::Array(vec![Reply::Bytes("127.0.0.1".into()), Reply::Int(*own.wait())]);
        Verdict::Answer(Reply::Array(vec![Reply::Array(vec![
            Reply::Int(0),
            Reply::Int(16_383),
            node,
        ])]))
    });
    port.set(front.url().rsplit(':').next().unwrap().parse().unwrap()).unwrap();
    let url = front.url().replace("redis:", "redis-cluster:");
    assert_eq!(passed_of_a_crowd(&[limiter(&url, FIVE).await]).await, 500);
}

#[tokio::test]
async fn a_server_that_hangs_up_on_admin_commands_keeps_its_batches() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let front =
        Front::start(
            &[&redis],
            |command| if is_admin(command) { Verdict::HangUp } else { Verdict::Pass(0) },
        );
    assert_eq!(passed_of_a_crowd(&[limiter(front.url(), FIVE).await]).await, 500);
    assert!(most_keys_in_a_decision(&front) > 10);
    assert_eq!(logs.text(), "");
}

#[tokio::test]
async fn one_lost_connection_does_not_make_a_plain_server_a_proxy() {
    let (redis, dropped) = (Redis::start(), AtomicBool::new(false));
    let front = Front::start(&[&redis], move |command| {
        if is_keyless_script(command) && !dropped.swap(true, SeqCst) {
            Verdict::HangUp
        } else {
            Verdict::Pass(0)
        }
    });
    assert_eq!(passed_of_a_crowd(&[limiter(front.url(), FIVE).await]).await, 500);
    assert!(most_keys_in_a_decision(&front) > 10);
}

#[tokio::test]
async fn the_least_acl_under_any_namespace_serves_with_no_log_line() {
    let services: [(Service, _); 3] =
        [(|_| Verdict::Pass(0), true), (serverless, false), (no_first_line, true)];
    for (service, keeps_batches) in services {
        let redis = Redis::start_with_acl(&documented_acl("Always").replace("weir", "shop"));
        let (front, logs) = (Front::start(&[&redis], service), Logs::capture());
        let policy = Policy::from_yaml(&format!("namespace: shop\n{}", policy_text(FIVE))).unwrap();
        let limiter = Limiter::builder(policy).store(connect(&signed_in(front.url())).await);
        assert_eq!(passed_of_a_crowd(&[limiter.without_audit().build().unwrap()]).await, 500);
        assert_eq!(most_keys_in_a_decision(&front) > 10, keeps_batches);
        assert_eq!((logs.text(), redis.keys().len()), (String::new(), 100));
    }
}

#[tokio::test]
async fn a_user_who_may_not_write_trial_keys_is_served_and_told_once() {
    let redis = Redis::start_with_acl(&documented_acl("Always").replace("weir:*", "weir:{user:*"));
    let logs = Logs::capture();
    assert_eq!(passed_of_a_crowd(&[limiter(redis.url(), FIVE).await]).await, 500);
    assert!(only_line(&logs).contains("~NAMESPACE:*"));
}

#[tokio::test]
async fn a_full_service_is_one_outage_that_names_the_cause() {
    let services: [Service; 2] = [serverless, no_first_line];
    for service in services {
        let (redis, logs) = (Redis::start(), Logs::capture());
        let front = Front::start(&[&redis], service);
        let limiter = limiter(front.url(), FIVE).await;
        redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
        assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
        stays_down(&limiter).await;
        assert!(only_line(&logs).contains("OOM"));
        redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
        eventually_async("it serves", async || refusal(&limiter, "r", "user:a").await.is_none())
            .await;
    }
}

#[tokio::test]
async fn a_cluster_node_behind_a_service_s_plain_url_names_the_fix() {
    let services: [Service; 2] = [serverless, no_first_line];
    let cluster = Cluster::start();
    for service in services {
        let (front, logs) = (Front::start(&[&cluster.nodes()[0]], service), Logs::capture());
        stays_down(&limiter_in_any_state(front.url()).await).await;
        assert!(only_line(&logs).contains("redis-cluster://"));
    }
}

#[tokio::test]
async fn a_cluster_that_names_no_node_at_all_names_the_fix() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let front = Front::start(&[&redis], |command| {
        let node = Reply::Array(vec![Reply::Bytes("?".into()), Reply::Int(6_379)]);
        let slots = Reply::Array(vec![Reply::Array(vec![Reply::Int(0), Reply::Int(16_383), node])]);
        if command[0] == "CLUSTER" { Verdict::Answer(slots) } else { Verdict::Pass(0) }
    });
    stays_down(&limiter_in_any_state(&front.url().replace("redis:", "redis-cluster:")).await).await;
    assert!(only_line(&logs).contains("cluster-announce-hostname"));
}

#[tokio::test]
async fn a_url_with_another_client_s_options_is_served_in_the_database_that_it_names() {
    let redis = Redis::start();
    let limiter =
        limiter(&format!("{}?family=0&protocol=3&db=2&read_timeout=3s", redis.url()), FIVE).await;
    let calls = ["a", "b"].map(|subject| Call::new("r").with_subject(subject));
    let decisions = join_all(calls.iter().map(|call| limiter.check(call))).await;
    assert!(decisions.into_iter().all(|decision| decision.unwrap().is_allowed()));
    assert_eq!(redis.info("keyspace").keys().collect::<Vec<_>>(), ["db2"]);
}
