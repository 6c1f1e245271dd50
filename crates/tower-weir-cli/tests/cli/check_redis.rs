//! `weir check --redis`.

use std::time::Duration;

use weir_tests::{Cluster, Port, Proxy, Redis, Sentinel, Twemproxy};

use crate::support::{Folder, Ran};

const POLICY: &str = "
namespace: shop
store_timeout: 20s
identity: {jwt: {secret_env: A_SECRET_THAT_IS_NOT_SET}}
rules:
  - {name: login, match: POST /login, key: ip, limit: 5/minute}
  - {name: all, match: '*', key: global, limit: 900/minute, algorithm: sliding, shadow: true}
";
const LEAST_ACL: &str = "~shop:* +evalsha +eval +time +mget +set +del +pttl";

fn check(url: &str, more: &str) -> Ran {
    Folder::with_policy(POLICY).run_with(&format!("check limits.yml {more} --redis"), &[url])
}

#[test]
fn a_server_that_can_serve_passes_with_no_warning_and_keeps_no_key() {
    let (least, cluster, sentinel) =
        (Redis::start_with_acl(LEAST_ACL), Cluster::start(), Sentinel::start());
    let proxy = Twemproxy::start_with(3, &[Twemproxy::HASH_TAG]);
    least.command(&["SET", "shop:{global}:all", "in use"]);
    for url in [least.url(), cluster.url(), sentinel.url(), proxy.url()] {
        let said = check(url, "--strict").ok();
        assert_eq!(said, "limits.yml is valid: 2 rules, 0 warnings\nRedis can serve it\n");
    }
    assert_eq!(least.keys(), [b"shop:{global}:all"]);
    assert_eq!(least.command(&["GET", "shop:{global}:all"]).text(), "in use");
    assert_eq!(cluster.keys().len() + sentinel.primary().keys().len() + proxy.keys().len(), 0);
}

#[test]
fn a_policy_with_places_calendars_waits_and_leases_passes_too() {
    let policy = "
namespace: shop
store_timeout: 20s
timezone: Europe/Paris
identity: {billing_day: day}
rules:
  - {name: streams, key: user, limit: [3 in flight, 100k/month], cost: {estimate: 500}}
  - {name: paced, key: ip, limit: 5/day, max_wait: 2s, ban: {after: 9, within: 1m, for: 1h}}
  - {name: all, key: global, limit: 900k/hour, lease: true}";
    let (least, cluster) = (Redis::start_with_acl(LEAST_ACL), Cluster::start());
    let proxy = Twemproxy::start_with(3, &[Twemproxy::HASH_TAG]);
    for url in [least.url(), cluster.url(), proxy.url()] {
        let said = Folder::with_policy(policy).run_with("check limits.yml --redis", &[url]).ok();
        assert_eq!(said, "limits.yml is valid: 3 rules, 0 warnings\nRedis can serve it\n");
    }
    assert_eq!(least.keys().len() + cluster.keys().len() + proxy.keys().len(), 0);
}

#[test]
fn each_missing_permission_fails_with_those_to_grant() {
    for missing in LEAST_ACL.split(' ') {
        let rest: Vec<_> = LEAST_ACL.split(' ').filter(|rule| *rule != missing).collect();
        let redis = Redis::start_with_acl(&format!("~weir:* {}", rest.join(" ")));
        check(redis.url(), "").fails(1, "the user needs ~NAMESPACE:* +evalsha");
    }
}

#[test]
fn a_server_that_cannot_serve_fails_in_one_line_with_the_cause_and_no_password() {
    let (full, locked) =
        (Redis::start_with(&["--maxmemory", "1"]), Redis::start_with_acl(LEAST_ACL));
    let no_scripts =
        Redis::start_with(&["--rename-command", "EVAL", "", "--rename-command", "EVALSHA", ""]);
    let (nobody, cluster, proxy) = (Port::reserve(), Cluster::start(), Twemproxy::start(3));
    proxy.servers()[1].kill();
    for (url, saying) in [
        (full.url(), "OOM"),
        (no_scripts.url(), "with Lua scripts allowed"),
        (&format!("redis://weir:hunter2@{}", locked.addr()), "check USER:PASSWORD@"),
        (&format!("redis://:hunter2@{}", nobody.addr()), "check the host and the port"),
        (cluster.nodes()[0].url(), "start the URL with redis-cluster://"),
        (&format!("redis-cluster://{}", full.addr()), "start the URL with redis://"),
        (proxy.url(), "a server behind it fails"),
        ("127.0.0.1:6379", "no scheme"),
    ] {
        let ran = check(url, "");
        ran.fails(1, saying);
        assert!(ran.stderr.lines().count() == 1 && !ran.stderr.contains("hunter2"), "{ran:?}");
    }
}

#[test]
fn a_server_further_away_than_the_policy_waits_fails() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.addr());
    proxy.slow(Duration::from_millis(60));
    let folder = Folder::with_policy(POLICY.replace("20s", "20ms"));
    folder
        .run_with("check limits.yml --redis", &[&proxy.redis_url()])
        .fails(1, "raise `store_timeout`");
}

#[test]
fn what_had_better_be_changed_is_a_warning() {
    let evicting = Redis::start_with(&["--maxmemory-policy", "allkeys-lru"]);
    let (secure, untagged) = (Redis::start_with_tls(), Twemproxy::start(3));
    for (url, saying) in [
        (evicting.url(), "set maxmemory-policy to noeviction"),
        (&format!("rediss://{}?insecure=true", secure.addr()), "accepts any certificate"),
        (untagged.url(), "hash_tag"),
    ] {
        let said = check(url, "").ok();
        assert!(said.contains(saying) && said.contains("1 warning\n"), "{said}");
        assert_eq!(check(url, "--strict").code, 1);
    }
}

#[test]
fn json_tells_the_server_s_fault_from_the_policy_s() {
    let redis = Redis::start();
    assert_eq!(check(redis.url(), "--json").json()["redis"], true);
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    let ran = check(redis.url(), "--json");
    let report: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!((ran.code, &report["valid"], &report["redis"]), (1, &true.into(), &false.into()));
    assert!(report["errors"][0]["message"].as_str().unwrap().contains("OOM"));
}
