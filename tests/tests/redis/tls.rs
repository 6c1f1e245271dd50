//! Certificates, in both directions.

use std::time::Instant;

use weir_tests::{Logs, Proxy, Redis, eventually_async, program, run};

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
