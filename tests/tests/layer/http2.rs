//! A request is counted alike on HTTP/1 and HTTP/2, and however its host and credentials are spelled.

use axum::body::Body;
use axum::http::{Method, Request};
use http_body_util::BodyExt;
use hyper::client::conn::http2;
use hyper::ext::Protocol;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::net::TcpStream;

use crate::support::*;

async fn over_http2(app: &App, request: axum::http::request::Builder) -> (u16, Value) {
    let socket = TokioIo::new(TcpStream::connect(app.server.addr()).await.unwrap());
    let (mut sender, connection) = http2::handshake(TokioExecutor::new(), socket).await.unwrap();
    tokio::spawn(connection);
    // The server says that it takes WebSockets only once the connection is under way.
    let first = Request::get("http://shop.example/unmatched").body(Body::empty()).unwrap();
    sender.send_request(first).await.unwrap();
    let response = sender.send_request(request.body(Body::empty()).unwrap()).await.unwrap();
    let (status, body) = (response.status().as_u16(), response.collect().await.unwrap().to_bytes());
    (status, serde_json::from_slice(&body).unwrap_or_default())
}

#[tokio::test]
async fn a_host_has_one_counter_in_every_spelling_and_version() {
    let app =
        Stage::memory().app("rules: [{name: r, match: /a, key: 'header:host', limit: 99/s}]").await;
    let expected = hashed("header:host", "shop.example");
    for host in
        ["shop.example", "SHOP.Example", "shop.example.", "shop.example:443", "shop.example.:1"]
    {
        assert_eq!(app.subject(get("/a").header("Host", host)).await, expected, "{host}");
        let (_, seen) = over_http2(&app, Request::get(format!("http://{host}/a"))).await;
        assert_eq!(seen["subjects"]["r"], expected, "{host}");
    }
    for host in ["[2001:db8::1]", "[2001:DB8:0::1]:8080"] {
        assert_eq!(
            app.subject(get("/a").header("Host", host)).await,
            hashed("header:host", "[2001:db8::1]")
        );
    }
    let two_hosts = [
        get("http://other.example/a").header("Host", "shop.example"),
        get("/a").header("Host", "shop.example").header("Host", "other.example"),
    ];
    assert_eq!(app.statuses(two_hosts).await, [429, 429]);
}

#[tokio::test]
async fn a_web_socket_on_http2_is_counted_as_its_get_is() {
    let yaml = "rules: [{name: ws, match: GET /ws, key: [ip, route], limit: 2/hour}]";
    let app = Stage::memory().app(yaml).await;
    let open = || {
        let request =
            Request::builder().method(Method::CONNECT).uri("http://shop.example/ws?status=426");
        over_http2(&app, request.extension(Protocol::from_static("websocket")))
    };
    assert_eq!(app.status(get("/ws")).await, 200);
    assert_eq!([open().await.0, open().await.0], [426, 429]);
}

#[tokio::test]
async fn credentials_have_one_counter_however_their_scheme_is_spelled() {
    let yaml = "rules: [{name: r, match: '*', key: 'header:authorization', limit: 99/s}]";
    let app = Stage::memory().app(yaml).await;
    for spellings in [
        &["Bearer k1", "bearer k1", "BEARER  k1", "Bearer\tk1"][..],
        &["Bearer K1"],
        &["Basic YTpiYw==", "basic YTpiYw", "BASIC YTpiYw==="],
        &["DPoP k1", "dpop k1"],
        &["Token k1", "TOKEN k1"],
        &["sk_Live_1"],
    ] {
        let expected = hashed("header:authorization", spellings[0]);
        for spelling in spellings {
            assert_eq!(app.subject(get("/").header("Authorization", spelling)).await, expected);
        }
    }
}

#[tokio::test]
async fn the_key_part_host_is_the_bare_name_on_both_versions() {
    let app = Stage::memory().app("rules: [{name: r, match: /a, key: host, limit: 99/s}]").await;
    for host in ["shop.example", "SHOP.Example.:8443"] {
        assert_eq!(app.subject(get("/a").header("Host", host)).await, "host:shop.example");
        let (_, seen) = over_http2(&app, Request::get(format!("http://{host}/a"))).await;
        assert_eq!(seen["subjects"]["r"], "host:shop.example");
    }
}
