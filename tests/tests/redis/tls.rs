//! Certificates, in both directions.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use tower_weir::Reason;
use weir_tests::{Cluster, Logs, Proxy, Redis, Sentinel, eventually_async, program, run};

use crate::access::{limiter_in_any_state, only_line, stays_down};
use crate::support::{limiter, refusal};

const ONE: &str = "{name: r, limit: 1/hour}";

/// Makes `NAME.pem` for the key `server.key`, signed by itself and with no name that fits.
fn self_signed(mut openssl: Command, dir: &Path, name: &str) -> String {
    let sign = "req -config openssl.cnf -new -x509 -days 2 -extensions ca -key server.key -subj /CN=hosted -out";
    let file = dir.join(format!("{name}.pem")).display().to_string();
    run(openssl.args(sign.split(' ')).arg(&file).current_dir(dir));
    file
}

/// Makes a certificate for `server.key` from the CA in `dir`, for this host name and no address.
fn signed_for(dir: &Path, host: &str) -> String {
    std::fs::write(dir.join("host.cnf"), format!("subjectAltName = DNS:{host}")).unwrap();
    let sign = "x509 -req -days 2 -in server.csr -CA ca.pem -CAkey ca.key -set_serial 4 -extfile host.cnf -out host.pem";
    run(program("openssl").args(sign.split(' ')).current_dir(dir));
    dir.join("host.pem").display().to_string()
}

fn show(redis: &Redis, certificate: &str) {
    redis.command(&["CONFIG", "SET", "tls-cert-file", certificate]);
}

/// The one line that a store logs of a server which it will not use.
async fn complaint(url: &str) -> String {
    let logs = Logs::capture();
    stays_down(&limiter_in_any_state(url).await).await;
    only_line(&logs)
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_when_it_is_the_one_in_the_url() {
    let redis = Redis::start_with_tls();
    let [own, other] =
        ["own", "other"].map(|name| self_signed(program("openssl"), redis.dir(), name));
    show(&redis, &own);
    let limiter = limiter(&format!("rediss://{}?ca={own}", redis.addr()), ONE).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    let line = complaint(&format!("rediss://{}?ca={other}", redis.addr())).await;
    assert!(line.contains("?ca=FILE") && line.contains("?insecure=true"), "{line}");
}

#[tokio::test]
async fn a_self_signed_certificate_is_not_trusted_once_it_has_expired() {
    let redis = Redis::start_with_tls();
    let mut last_month = program("faketime");
    last_month.args(["-f", "-30d"]).arg(program("openssl").get_program());
    let expired = self_signed(last_month, redis.dir(), "expired");
    show(&redis, &expired);
    assert!(
        complaint(&format!("rediss://{}?ca={expired}", redis.addr())).await.contains("expired")
    );
}

#[tokio::test]
async fn an_unknown_certificate_is_accepted_only_in_so_many_words() {
    let redis = Redis::start_with_tls();
    show(&redis, &self_signed(program("openssl"), redis.dir(), "own"));
    let url = format!("rediss://{}", redis.addr());
    for words in [
        "?insecure=true",
        "?ssl_cert_reqs=none",
        "?ssl_cert_reqs=CERT_NONE",
        "?skip_verify=true",
        "/#insecure",
    ] {
        let limiter = limiter(&format!("{url}{words}"), ONE).await;
        assert_eq!(refusal(&limiter, "r", words).await, None);
    }
    let ca = redis.dir().join("ca.pem");
    for words in ["insecure=false", "ssl_cert_reqs=required", "ssl_check_hostname=false"] {
        assert!(
            complaint(&format!("{url}?ca={}&{words}", ca.display())).await.contains("not trusted")
        );
    }
}

#[tokio::test]
async fn a_certificate_for_another_name_is_refused_unless_the_url_gives_that_name() {
    let redis = Redis::start_with_tls();
    show(&redis, &signed_for(redis.dir(), "cache.test"));
    assert!(complaint(redis.url()).await.contains("?server_name=NAME"));
    let limiter = limiter(&format!("{}&server_name=cache.test", redis.url()), ONE).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn nodes_that_are_announced_by_address_may_show_the_certificate_of_the_host_in_the_url() {
    let cluster = Cluster::start_with_tls();
    let ca = cluster.url().split_once("ca=").unwrap().1;
    let certificate = signed_for(Path::new(ca).parent().unwrap(), "localhost");
    cluster.nodes().iter().for_each(|node| show(node, &certificate));
    let url = format!("rediss-cluster://localhost:{}?ca={ca}", cluster.nodes()[0].addr().port());
    let limiter = limiter(&url, ONE).await;
    for user in 0..30 {
        assert_eq!(refusal(&limiter, "r", &format!("user:{user}")).await, None);
    }
    assert!(cluster.nodes().iter().all(|node| !node.keys().is_empty()));
    assert!(complaint(cluster.url()).await.contains("another name"));
}

#[tokio::test]
async fn a_url_that_is_wrong_about_tls_names_the_other_scheme() {
    let (secure, plain) = (Redis::start_with_tls(), Redis::start());
    assert!(complaint(&format!("redis://{}", secure.addr())).await.contains("rediss://"));
    let line = complaint(&format!("rediss://{}?insecure=true", plain.addr())).await;
    assert!(line.contains("redis://"), "{line}");

    let url = secure.url().replace("rediss", "redis") + "&ssl=true";
    assert_eq!(refusal(&limiter(&url, ONE).await, "r", "user:a").await, None);
}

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
