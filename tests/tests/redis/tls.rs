//! Certificates, in both directions.

use std::time::Instant;

use tower_weir::Reason;
use weir_tests::{Cluster, Logs, Proxy, Redis, Sentinel, eventually_async, program, run};

use crate::access::{limiter_in_any_state, only_line, stays_down};
use crate::support::{limiter, refusal};

#[tokio::test]
async fn a_certificate_from_another_ca_is_refused_with_the_fix() {
    let (redis, other, logs) = (Redis::start_with_tls(), Redis::start_with_tls(), Logs::capture());
    let (proxy, start) = (Proxy::start(redis.addr()), Instant::now());
    let url = format!("rediss://{}?ca={}", proxy.addr(), other.dir().join("ca.pem").display());
    stays_down(&limiter_in_any_state(&url).await).await;
    assert!(only_line(&logs).contains("?ca=FILE"));
    assert_eq!(redis.calls("evalsha"), 0);
    // Handshakes are dear, so requests must not bring on more than the usual five a second.
    assert!(proxy.accepted() as u128 <= 1 + start.elapsed().as_millis() / 200);
}

#[tokio::test]
async fn a_server_that_wants_a_client_certificate_gets_one_or_the_log_names_the_fix() {
    let redis = Redis::start_with_tls();
    redis.command(&["CONFIG", "SET", "tls-ca-cert-file", "ca.pem", "tls-auth-clients", "yes"]);
    let logs = Logs::capture();
    let without = limiter_in_any_state(redis.url()).await;
    // Redis hangs up at once, so its reason does not arrive at every attempt.
    eventually_async("the fix is named", async || logs.text().contains("cert=FILE&key=FILE")).await;
    stays_down(&without).await;
    assert_eq!(logs.lines_with("cert=FILE&key=FILE").len(), 1);

    let dir = redis.dir().display();
    std::fs::write(redis.dir().join("client.cnf"), "extendedKeyUsage = clientAuth").unwrap();
    let sign = "x509 -req -days 2 -in server.csr -CA ca.pem -CAkey ca.key -set_serial 3 \
                -extfile client.cnf -out client.pem";
    run(program("openssl").args(sign.split_whitespace()).current_dir(redis.dir()));
    let url = format!("{}&cert={dir}/client.pem&key={dir}/server.key", redis.url());
    let limiter = limiter(&url, "{name: r, limit: 1/hour}").await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn a_cluster_is_reached_on_every_shard() {
    let cluster = Cluster::start_with_tls();
    let limiter = limiter(cluster.url(), "{name: r, limit: 1/hour}").await;
    for expected in [None, Some(Reason::LimitExceeded)] {
        for user in 0..30 {
            assert_eq!(refusal(&limiter, "r", &format!("user:{user}")).await, expected);
        }
    }
    assert!(cluster.url().starts_with("rediss-cluster://"));
    assert!(cluster.nodes().iter().all(|node| !node.keys().is_empty()));
}

#[tokio::test]
async fn sentinels_lead_to_the_primary_and_then_to_its_successor() {
    let sentinel = Sentinel::start_with_tls();
    assert!(sentinel.url().starts_with("rediss-sentinel://"));
    let limiter = limiter(sentinel.url(), "{name: r, limit: 1/hour}").await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    eventually_async("the replica has the charge", async || sentinel.replica().keys().len() == 1)
        .await;

    let successor = sentinel.kill_primary();
    let is_denied = async || refusal(&limiter, "r", "user:a").await == Some(Reason::LimitExceeded);
    eventually_async("the successor answers", is_denied).await;
    assert_eq!(refusal(&limiter, "r", "user:b").await, None);
    assert_eq!(successor.keys().len(), 2);
}
