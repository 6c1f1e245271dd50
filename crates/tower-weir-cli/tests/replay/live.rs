//! A log that real nginx wrote gives the denials that the live limiter gave.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use weir_tests::{Client, Nginx, Request, Weir, eventually};

use crate::support::{Replay, counts, top};

/// Windows so long that the time the test takes plays no part.
const POLICY: &str = "
store_timeout: 10s
rules:
  - {name: login, match: POST /login, key: ip, limit: 3/24h, reset_on: 2xx}
  - {name: orders, match: POST /orders, key: ip, limit: 4/24h, refund_on: [422, 5xx]}
  - {name: files, match: 'GET /files/{name}', key: [ip, 'param:name'], limit: 2/24h}
  - {name: trial, match: '*', key: ip, limit: 5/24h, shadow: true}";

/// Sends a mix of requests through nginx, each from one of three callers. Returns nginx's log and
/// the live denials, in the form of [`top`].
async fn traffic(
    policy: &str,
    send: impl Fn(&Client, u8, Request) -> (Client, Request),
) -> (String, Vec<String>) {
    let weir = Weir::start(policy);
    let nginx = Nginx::start(&[weir.addr()]);
    let mut denials = BTreeMap::<String, u32>::new();
    for n in 0..120_usize {
        let (round, turn) = (n / 12, n / 4 % 3);
        let caller = 2 + turn as u8;
        let (rule, param, request) = match n % 4 {
            0 if round == turn => ("login", "", Request::post("/login")),
            0 => ("login", "", Request::post("/login?status=401")),
            1 => (
                "orders",
                "",
                Request::post(format!("/orders?status={}", [201, 422, 503, 201][round % 4])),
            ),
            2 => (
                "files",
                "|param:name=a\"b",
                Request::get(["/files/a\"b", "/files/%61%22b"][round % 2]),
            ),
            _ => ("", "", Request::get("/")),
        };
        let request =
            request.header("user-agent", b"say \"hi\" \\ \xff").header("referer", "\" \"");
        let (client, request) = send(&Client::new(nginx.addr()), caller, request);
        if client.send(request).await.status == 429 {
            *denials.entry(format!("{rule} ip:127.0.0.{caller}{param}")).or_default() += 1;
        }
    }
    // nginx passes this on and logs it, but the app's server refuses it before the limiter.
    assert_eq!(Client::new(nginx.addr()).post("/login?next=\"").await.status, 400);
    eventually("nginx logs every request", || nginx.access_log().lines().count() == 121);
    assert_eq!(denials.len(), 9, "each rule denies each caller: {denials:?}");
    (nginx.access_log(), denials.iter().map(|(who, count)| format!("{who} {count}")).collect())
}

fn assert_same(replay: &Replay, log: &str, live: &[String]) {
    let report = replay.json();
    let logged = log.matches("HTTP/1.1\" 429 ").count() as u64;
    assert_eq!(counts(&report, ["requests", "denied", "unreadable"]), [120, logged, 1]);
    let mut replayed = top(&report["denials"]);
    replayed.sort();
    assert_eq!(replayed, live);
}

#[tokio::test]
async fn callers_who_forge_a_forwarding_header_are_denied_as_they_were_live() {
    let forged = std::cell::Cell::new(0);
    let (log, live) = traffic(POLICY, |client, caller, request| {
        let request =
            request.forwarded_for(format!("192.0.2.{}", forged.replace(forged.get() + 1)));
        (client.from_ip(Ipv4Addr::new(127, 0, 0, caller)), request)
    })
    .await;
    assert_same(
        &Replay::of(POLICY).log("a.log", &log).args(&["--proxy", "127.0.0.1"]),
        &log,
        &live,
    );
}

#[tokio::test]
async fn callers_behind_a_load_balancer_are_denied_as_they_were_live() {
    let policy = format!("client_ip: {{trusted_proxies: [127.0.0.1]}}{POLICY}");
    let (log, live) = traffic(&policy, |client, caller, request| {
        (client.clone(), request.forwarded_for(format!("192.0.2.1, 127.0.0.{caller}")))
    })
    .await;
    assert_same(&Replay::of(&policy).log("a.log", &log), &log, &live);
}
