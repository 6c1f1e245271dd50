//! Permissions, passwords, and URLs that do not suit their server.

use std::time::Duration;

use tower_weir::audit::RedisStream;
use tower_weir::store::{Health, Store};
use tower_weir::{Call, Limiter, Policy, Reason, RedisStore};
use weir_tests::{Cluster, Logs, Redis, Weir, eventually_async};

use crate::support::{
    builder, connect, documented_acl, key, limiter, policy, policy_text, refusal, used,
};

const RULE: &str = "{name: r, limit: 100000/hour}";

/// Adds a user who may do only what these rows of the manual list.
pub(crate) fn add_user(redis: &Redis, rows: &[&str]) {
    let password = format!(">{}", Redis::PASSWORD);
    let mut command = vec!["ACL", "SETUSER", Redis::USER, "on", &password];
    command.extend(rows.iter().flat_map(|row| documented_acl(row).split(' ')));
    redis.command(&command);
}

pub(crate) fn signed_in(url: &str) -> String {
    url.replacen("://", &format!("://{}:{}@", Redis::USER, Redis::PASSWORD), 1)
}

pub(crate) async fn limiter_in_any_state(url: &str) -> Limiter {
    builder(RULE).store(RedisStore::connect(url).await.unwrap()).without_audit().build().unwrap()
}

/// Requires refusals, and health that says so, through several attempts to reconnect.
pub(crate) async fn stays_down(limiter: &Limiter) {
    eventually_async("it is down", async || limiter.health() == Health::Down).await;
    for n in 0..30 {
        let subject = format!("user:{n}");
        assert_eq!(refusal(limiter, "r", &subject).await, Some(Reason::StoreUnavailable));
        assert_eq!(limiter.health(), Health::Down);
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[track_caller]
pub(crate) fn only_line(logs: &Logs) -> String {
    assert_eq!(logs.text().lines().count(), 1);
    logs.text()
}

#[tokio::test]
async fn each_documented_permission_is_needed_and_its_lack_is_one_line() {
    let all = documented_acl("Always");
    for missing in all.split(' ') {
        let rest: Vec<_> = all.split(' ').filter(|rule| *rule != missing).collect();
        let (redis, logs) = (Redis::start_with_acl(&rest.join(" ")), Logs::capture());
        let limiter = limiter_in_any_state(redis.url()).await;
        redis.command(&["SET", &key("user:newer", "r"), "W\x02", "EX", "600"]);
        refusal(&limiter, "r", "user:a").await;
        let _ = limiter.reset(&Call::new("r").with_subject("user:a")).await;
        if limiter.health() == Health::Up {
            refusal(&limiter, "r", "user:newer").await;
        }

        stays_down(&limiter).await;
        let line = only_line(&logs);
        let advice = all.replace("weir", "NAMESPACE");
        assert!(line.contains("NOPERM") && line.contains(&advice), "without {missing}: {line}");
        redis.command(&["ACL", "SETUSER", Redis::USER, missing]);
        eventually_async("it serves", async || refusal(&limiter, "r", "user:b").await.is_none())
            .await;
    }
}

#[tokio::test]
async fn taking_back_a_forbidden_namespace_ends_the_outage() {
    let redis = Redis::start_with_acl(documented_acl("Always"));
    let limiter = limiter(redis.url(), RULE).await;
    let elsewhere = format!("namespace: other\n{}", policy_text(RULE));
    limiter.reload(Policy::from_yaml(&elsewhere).unwrap()).unwrap();
    assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
    stays_down(&limiter).await;
    limiter.reload(policy(RULE)).unwrap();
    eventually_async("it serves", async || refusal(&limiter, "r", "user:a").await.is_none()).await;
}

#[tokio::test]
async fn a_cluster_needs_both_of_its_documented_permissions() {
    let cluster = Cluster::start();
    let grant = |rule| {
        cluster.nodes().iter().for_each(|n| _ = n.command(&["ACL", "SETUSER", Redis::USER, rule]));
    };
    cluster.nodes().iter().for_each(|node| add_user(node, &["Always"]));
    let [slots, asking] = documented_acl("On a Cluster").split(' ').collect::<Vec<_>>()[..] else {
        panic!("the manual lists two permissions");
    };

    let logs = Logs::capture();
    let limiter = limiter_in_any_state(&signed_in(cluster.url())).await;
    stays_down(&limiter).await;
    assert!(only_line(&logs).contains(slots));
    grant(slots);
    eventually_async("it is up", async || limiter.health() == Health::Up).await;

    logs.clear();
    let slot = cluster.slot("user:a");
    let _moving = cluster.begin_move(slot, cluster.other_primary(slot));
    for _ in 0..30 {
        assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::StoreUnavailable));
        assert_eq!(limiter.health(), Health::Up, "other subjects are still served");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(only_line(&logs).contains(asking));
    let store = connect(&signed_in(cluster.url())).await;
    assert!(store.check("weir").await.unwrap_err().to_string().contains("'asking'"));
    grant(asking);
    assert_eq!(store.check("weir").await.unwrap(), [""; 0]);
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn the_audit_stream_needs_its_documented_permissions_and_no_others() {
    let rows = ["Always", "To write the audit stream", "To read it"].map(documented_acl);
    let redis = Redis::start_with_acl(&rows.join(" "));
    let store = connect(redis.url()).await;
    let stream = RedisStream::new(&store, "weir:audit");
    let use_it = async || {
        stream.append(&["{}".into()]).await?;
        stream.for_each(|record| assert_eq!(record, b"{}")).await
    };
    use_it().await.unwrap();
    for permission in rows[1..].iter().flat_map(|row| row.split(' ')) {
        redis.command(&["ACL", "SETUSER", Redis::USER, &permission.replace('+', "-")]);
        let error = use_it().await.unwrap_err().to_string();
        assert!(error.contains("NOPERM") && error.contains(&permission[1..]), "{error}");
        assert_eq!(store.health(), Health::Up);
        redis.command(&["ACL", "SETUSER", Redis::USER, permission]);
    }
}

#[tokio::test]
async fn another_database_works_with_its_documented_permission() {
    let rows = ["Always", "For a database other than 0"].map(documented_acl);
    let redis = Redis::start_with_acl(&rows.join(" "));
    let limiter = limiter(&format!("{}/3", redis.url()), RULE).await;
    refusal(&limiter, "r", "user:a").await;
    assert_eq!(used(&limiter, "r", "user:a").await, 1);
    assert_eq!(redis.info("keyspace").keys().collect::<Vec<_>>(), ["db3"]);
}

#[tokio::test]
async fn a_url_without_a_password_also_needs_ping() {
    let (redis, logs) = (Redis::start_with_acl(""), Logs::capture());
    let mut command = vec!["ACL", "SETUSER", "default", "on", "nopass"];
    command.extend(documented_acl("Always").split(' '));
    redis.command(&command);
    let limiter = limiter_in_any_state(&format!("redis://{}", redis.addr())).await;
    stays_down(&limiter).await;
    assert!(only_line(&logs).contains("'ping'"));
    redis.command(&["ACL", "SETUSER", "default", "+ping"]);
    eventually_async("it serves", async || refusal(&limiter, "r", "user:a").await.is_none()).await;
}

#[tokio::test]
async fn a_password_is_in_no_log_at_any_level() {
    let with_acl = Redis::start_with_acl(documented_acl("Always"));
    // This one answers that it does not know the command, and quotes the arguments.
    let without_auth = Redis::start_with(&["--rename-command", "AUTH", ""]);
    for (redis, cause) in [(&with_acl, "WRONGPASS"), (&without_auth, "AUTH command")] {
        let url = format!("redis://{}:hunter2@{}", Redis::USER, redis.addr());
        let policy = policy_text("{name: all, match: '*', key: ip, limit: 5/hour}");
        let weir = Weir::builder().policy(policy).redis(&url).env("RUST_LOG", "trace").start();
        let response = weir.client().get("/").await;
        assert_eq!(response.status, 503);
        weir.terminate();
        let limiter = limiter_in_any_state(&url).await;
        let said = format!("{}{}{response:?}{limiter:?}", weir.stdout(), weir.stderr());
        assert!(said.contains(cause) && !said.contains("hunter2"), "{said}");
    }
}

#[tokio::test]
async fn a_missing_password_is_named() {
    let (redis, logs) = (Redis::start_with_acl(documented_acl("Always")), Logs::capture());
    stays_down(&limiter_in_any_state(&format!("redis://{}", redis.addr())).await).await;
    assert!(only_line(&logs).contains("NOAUTH"));
}

#[tokio::test]
async fn a_plain_url_to_a_cluster_node_names_the_fix() {
    let (cluster, logs) = (Cluster::start(), Logs::capture());
    stays_down(&limiter_in_any_state(cluster.nodes()[0].url()).await).await;
    assert!(only_line(&logs).contains("redis-cluster://"));
    assert_eq!(cluster.keys().len(), 0);
}

#[tokio::test]
async fn a_cluster_url_to_a_single_server_names_the_fix() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let store = RedisStore::connect(&format!("redis-cluster://{}", redis.addr())).await.unwrap();
    assert_eq!(store.health(), Health::Down);
    assert!(only_line(&logs).contains("start the URL with redis://"));
}

#[tokio::test]
async fn a_wrong_url_for_sentinels_names_the_fix() {
    let sentinels = weir_tests::Sentinel::start();
    let address = sentinels.sentinels()[0].addr();
    for (url, fix) in [
        (format!("redis://{address}"), "starts with redis-sentinel://"),
        (
            format!("{}&sentinel_username=a&sentinel_password=b", sentinels.url()),
            "check sentinel_username",
        ),
    ] {
        let logs = Logs::capture();
        stays_down(&limiter_in_any_state(&url).await).await;
        assert!(only_line(&logs).contains(fix), "{url}");
    }
}
