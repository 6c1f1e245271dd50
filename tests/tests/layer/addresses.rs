//! The client address: no header or spelling gets a caller a second counter.

use std::net::SocketAddr;

use axum::Router;
use axum::body::Body;
use axum::extract::ConnectInfo;
use tower::ServiceExt;
use tower_weir::{MemoryStore, RateLimitLayer};
use weir_tests::{Client, Haproxy, Logs, Nginx, Request, count_status, serve_without_connect_info};

use crate::support::*;

on_both_stores!(
    the_port_is_no_part_of_the_key,
    entries_left_of_the_proxys_change_nothing,
    an_untrusted_peer_is_the_client_whatever_it_says,
    the_last_entry_of_the_last_line_is_the_client,
    a_router_without_connect_info_is_limited_and_told_the_fix_once,
    one_ipv6_prefix_is_one_client,
    ipv4_inside_ipv6_is_ipv4,
    a_forger_behind_nginx_or_haproxy_has_one_counter,
);

fn per_address(client_ip: &str, limit: u32) -> String {
    format!(
        "client_ip: {{{client_ip}}}\nrules: [{{name: all, match: '*', key: ip, limit: {limit}/minute}}]"
    )
}

fn from(entries: impl AsRef<[u8]>) -> Request {
    get("/").forwarded_for(entries)
}

async fn the_port_is_no_part_of_the_key(stage: &Stage) {
    let app = stage.app(&per_address("", 1)).await;
    let entries = ["203.0.113.7:50001", "203.0.113.7:50002", "[2001:db8::1]:443", "2001:db8::1"];
    assert_eq!(app.statuses(entries.map(from)).await, [200, 429, 200, 429]);
}

async fn entries_left_of_the_proxys_change_nothing(stage: &Stage) {
    let app = stage.app(&per_address("", 3)).await;
    let responses = app.client.flood(50, 4, |n| from(format!("192.0.2.{n}, 203.0.113.7"))).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (3, 47));
    assert_eq!(app.seen(from("192.0.2.1")).await["used"]["all"], 1);
}

async fn an_untrusted_peer_is_the_client_whatever_it_says(stage: &Stage) {
    let limiter = stage.limiter(&per_address("", 3)).await;
    let router = Router::new().fallback(echo).layer(limiter.layer());
    let mut statuses = Vec::new();
    for n in 0..5 {
        let request = http::Request::builder()
            .header("x-forwarded-for", format!("192.0.2.{n}"))
            .extension(ConnectInfo(SocketAddr::from(([203, 0, 113, 7], 50_000 + n))));
        let response = router.clone().oneshot(request.body(Body::empty()).unwrap()).await;
        statuses.push(response.unwrap().status().as_u16());
    }
    assert_eq!(statuses, [200, 200, 200, 429, 429]);
}

async fn the_last_entry_of_the_last_line_is_the_client(stage: &Stage) {
    let app = stage.app(&per_address("", 5)).await;
    let request = from("192.0.2.1, 192.0.2.2").forwarded_for("192.0.2.3, 203.0.113.7");
    assert_eq!(app.subject(request).await, "ip:203.0.113.7");
}

async fn a_router_without_connect_info_is_limited_and_told_the_fix_once(stage: &Stage) {
    let logs = Logs::capture();
    let limiter = stage.limiter(&per_address("", 2)).await;
    let server =
        serve_without_connect_info(Router::new().fallback(echo).layer(limiter.layer())).await;
    let responses = server.client().flood(6, 1, |n| from(format!("192.0.2.{n}"))).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (2, 4));
    assert_eq!(responses[0].json()["subjects"]["all"], "ip:unknown");
    assert_eq!(logs.lines_with("into_make_service_with_connect_info").len(), 1);
}

async fn one_ipv6_prefix_is_one_client(stage: &Stage) {
    let app = stage.app(&per_address("", 2)).await;
    let entries =
        ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:DB8:0:ff::9", "2001:db8:0:100::1"];
    assert_eq!(app.statuses(entries.map(from)).await, [200, 200, 429, 429, 200]);
}

async fn ipv4_inside_ipv6_is_ipv4(stage: &Stage) {
    let app = stage.app(&per_address("", 1)).await;
    let entries = ["::ffff:192.0.2.1", "::ffff:192.0.2.2", "192.0.2.1", "64:ff9b::192.0.2.2"];
    assert_eq!(app.statuses(entries.map(from)).await, [200, 200, 429, 429]);
}

async fn a_forger_behind_nginx_or_haproxy_has_one_counter(stage: &Stage) {
    let app = stage.app(&per_address("trusted_proxies: [127.0.0.1]", 10)).await;
    let upstream = [app.server.addr()];
    let (nginx, haproxy) = (Nginx::start(&upstream), Haproxy::start(&upstream));
    let forged = |n: usize| {
        let fake = format!("192.0.2.{n}");
        match n / 2 % 6 {
            0 => from(&fake),
            1 => from(&fake).forwarded_for(format!("{fake}, 127.0.0.1")),
            2 => from(format!("{fake},")),
            3 => from(format!("\"{fake}")),
            4 => from(vec![fake; 100].join(",")),
            _ => get("/")
                .header("Forwarded", format!("for={fake}"))
                .header("X-Real-IP", &fake)
                .header("CF-Connecting-IP", &fake),
        }
    };
    let proxies = Client::spread(&[nginx.addr(), haproxy.addr()]);
    let forger = proxies.from_ip([127, 0, 0, 2]);
    for n in 0..24 {
        let response = forger.send(forged(n)).await;
        assert_eq!(response.status, if n < 10 { 200 } else { 429 }, "request {n}");
    }
    // Neither does going round the proxies help.
    assert_eq!(app.client.from_ip([127, 0, 0, 2]).send(forged(0)).await.status, 429);
    for used in [1, 2] {
        let seen = proxies.from_ip([127, 0, 0, 3]).send(from("127.0.0.2")).await.json();
        assert_eq!(seen["subjects"]["all"], "ip:127.0.0.3");
        assert_eq!(seen["used"]["all"], used);
    }
}

#[tokio::test]
async fn each_setting_reads_its_own_header_and_no_other() {
    let request = from("192.0.2.1, 198.51.100.2, 10.0.0.3")
        .header("Forwarded", r#"for=192.0.2.4, proto=https;For="[2001:db8::5]:4711""#)
        .header("CF-Connecting-IP", "192.0.2.6");
    for (settings, subject) in [
        ("", "ip:10.0.0.3"),
        ("trusted_proxies: [127.0.0.1, 10.0.0.0/8]", "ip:198.51.100.2"),
        ("trusted_proxies: [10.0.0.0/8]", ANONYMOUS),
        ("trusted_proxies: none", ANONYMOUS),
        ("trusted_proxies: any", "ip:10.0.0.3"),
        ("trusted_proxies: any, hops: 3", "ip:192.0.2.1"),
        ("trusted_proxies: [127.0.0.1, 10.0.0.0/8], hops: 1", "ip:10.0.0.3"),
        ("hops: 4", ANONYMOUS),
        ("header: forwarded", "ip:2001:db8::/56"),
        ("header: forwarded, ipv6_prefix: 128", "ip:2001:db8::5"),
        ("header: Forwarded, hops: 2, ipv4_prefix: 24", "ip:192.0.2.0/24"),
        ("header: cf-connecting-ip", "ip:192.0.2.6"),
        ("header: x-real-ip", ANONYMOUS),
    ] {
        let app = Stage::memory().app(&per_address(settings, 5)).await;
        assert_eq!(app.subject(request.clone()).await, subject, "{settings}");
    }
}

#[tokio::test]
async fn garbage_in_a_forwarding_header_is_never_an_error_and_never_the_client() {
    const PIECES: [&[u8]; 14] = [
        b"for=", b"\"", b"\\", b",", b";", b" ", b"[", b"]", b":", b"%", b"unknown", b"\xff",
        b"_x", b"=",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for (header, honest) in [("x-forwarded-for", "203.0.113.7"), ("forwarded", "for=203.0.113.7")] {
        let app = Stage::memory().app(&per_address(&format!("header: {header}"), 1_000)).await;
        for _ in 0..150 {
            let pieces = (0..random.usize(..12)).map(|_| PIECES[random.usize(..PIECES.len())]);
            let garbage = pieces.collect::<Vec<_>>().concat();
            let appended = [&garbage[..], b", ", honest.as_bytes()].concat();
            assert_eq!(app.subject(get("/").header(header, garbage)).await, ANONYMOUS);
            assert_eq!(app.subject(get("/").header(header, appended)).await, "ip:203.0.113.7");
        }
    }
}

#[tokio::test]
async fn a_flood_of_new_subjects_does_not_free_an_exhausted_caller() {
    let store = MemoryStore::builder().capacity(200).build();
    let builder =
        Stage::memory().builder(&policy(&per_address("", 2).replace("minute", "hour"))).await;
    let app = App::behind(&builder.store(store.clone()).build().unwrap()).await;
    assert_eq!(app.passes(3, from("203.0.113.7")).await, 2);

    let flood = app.client.flood(3_000, 4, |n| from(format!("10.0.{}.{}", n / 256, n % 256))).await;
    assert_eq!(count_status(&flood, 200), 3_000);
    assert!(store.len() <= 200, "{} subjects are kept", store.len());
    assert_eq!(app.status(from("203.0.113.7")).await, 429);
}

#[tokio::test]
async fn one_expression_limits_each_address() {
    let layer = RateLimitLayer::per_ip("2/hour").unwrap();
    let app = App::new(Router::new().fallback(echo).layer(layer)).await;
    assert_eq!(
        app.statuses([get("/a"), post("/b").user("alice"), get("/c")]).await,
        [200, 200, 429]
    );
    assert_eq!(app.subject(from("203.0.113.7")).await, "ip:203.0.113.7");

    let error = RateLimitLayer::per_ip("5").unwrap_err().to_string();
    assert!(error.contains("write AMOUNT/PERIOD"), "{error}");
}
