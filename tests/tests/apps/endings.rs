//! Places and estimates on real sockets, where it is the app that ends a request or lets it run on.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request as Incoming;
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{StreamExt, stream};
use http::StatusCode;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tower_weir::{Call, Decision, Limiter};
use weir_tests::{Request, eventually_async, serve};

use crate::rig::Rig;

on_both_stores!(
    a_panic_or_a_failed_body_frees_the_place_and_keeps_the_estimate,
    a_timeout_outside_frees_the_place,
    a_websocket_keeps_its_place_by_the_guard_until_it_closes,
    a_second_report_changes_nothing_and_a_late_one_no_later_window,
);

const CHAT: &str = "rules: [{name: chat, match: '*', key: global, cost: {estimate: 100},
                             limit: [2 in flight, 1000/minute, 9000/day]}]";

/// The rig's clock stands still, so no lease runs out and hides a leak.
pub(crate) async fn comes_to(limiter: &Limiter, expected: &[u64]) {
    let used = async || -> Vec<_> {
        limiter.peek(&Call::new("chat")).await.unwrap().limits().map(|it| it.used()).collect()
    };
    eventually_async(&format!("{expected:?} are in use"), async || used().await == expected).await;
}

async fn a_panic_or_a_failed_body_frees_the_place_and_keeps_the_estimate(rig: Rig) {
    fn give_up() -> Result<&'static str, &'static str> {
        panic!("this handler is meant to panic")
    }
    let limiter = rig.limiter(CHAT).await;
    let after_a_piece = |next: fn() -> Result<&'static str, &'static str>| {
        Body::from_stream(stream::iter([Ok("a")]).chain(stream::once(async move { next() })))
    };
    let app = Router::new()
        .route("/handler", get(async || give_up()))
        .route("/body", get(async move || after_a_piece(give_up)))
        .route("/error", get(async move || after_a_piece(|| Err("the model failed"))));
    let server = serve(app.layer(limiter.axum_layer())).await;
    for (path, units) in [("/handler", 100), ("/body", 200), ("/error", 300)] {
        assert!(server.client().try_send(Request::get(path)).await.is_err(), "{path}");
        comes_to(&limiter, &[0, units, units]).await;
    }
}

async fn a_timeout_outside_frees_the_place(rig: Rig) {
    let (limiter, time_is_up) = (rig.limiter(CHAT).await, Arc::new(Semaphore::new(0)));
    let timer = time_is_up.clone();
    // The test rings the timer, so that it can first see the place taken.
    let timeout = from_fn(move |request: Incoming, next: Next| {
        let timer = timer.clone();
        async move {
            tokio::select! {
                response = next.run(request) => response,
                _ = timer.acquire() => StatusCode::GATEWAY_TIMEOUT.into_response(),
            }
        }
    });
    let slow = Router::new().fallback(async || tokio::time::sleep(Duration::from_secs(600)).await);
    let server = serve(slow.layer(limiter.axum_layer()).layer(timeout)).await;
    let mut request = server.client().open(Request::get("/")).await;
    comes_to(&limiter, &[1, 100, 100]).await;
    time_is_up.add_permits(1);
    assert_eq!(request.head().await.status, 504);
    comes_to(&limiter, &[0, 100, 100]).await;
}

/// Echoes short WebSocket frames up to the closing one, and then reports their bytes as the cost.
async fn echo(decision: Decision, mut request: Incoming) -> Response {
    let (place, upgrade) = (decision.take_place(), hyper::upgrade::on(&mut request));
    tokio::spawn(async move {
        let (mut socket, mut bytes) = (TokioIo::new(upgrade.await.unwrap()), 0);
        let mut head = [0; 6];
        while socket.read_exact(&mut head).await.is_ok() && head[0] != 0x88 {
            let mut text = vec![0; usize::from(head[1] & 0x7f)];
            socket.read_exact(&mut text).await.unwrap();
            text.iter_mut().zip(head[2..].iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
            socket.write_all(&[&[head[0], head[1] & 0x7f], &text[..]].concat()).await.unwrap();
            bytes += text.len() as u64;
        }
        decision.settle(bytes);
        drop(place);
    });
    let key = request.headers()["sec-websocket-key"].to_str().unwrap();
    let proof = sha1_smol::Sha1::from(format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11"));
    let accept = BASE64_STANDARD.encode(proof.digest().bytes());
    let headers =
        [("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-accept", &accept)];
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}

/// The key and the frames are the examples of RFC 6455.
async fn a_websocket_keeps_its_place_by_the_guard_until_it_closes(rig: Rig) {
    let limiter = rig.limiter(CHAT).await;
    let server = serve(Router::new().fallback(echo).layer(limiter.axum_layer())).await;
    let handshake = (Request::get("/").header("Connection", "Upgrade"))
        .header("Upgrade", "websocket")
        .header("Sec-WebSocket-Version", "13")
        .header("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ==");
    let connect = async || {
        let mut request = server.client().open(handshake.clone()).await;
        let head = request.head().await;
        assert_eq!(head.header("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
        let (mut socket, mut echoed) = (request.into_socket(), [0; 7]);
        socket.write_all(b"\x81\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58").await.unwrap();
        socket.read_exact(&mut echoed).await.unwrap();
        assert_eq!((head.status.as_u16(), &echoed), (101, b"\x81\x05Hello"));
        socket
    };
    let (mut closed, dropped) = (connect().await, connect().await);
    let refused = server.client().send(handshake.clone()).await;
    assert_eq!(refused.json()["details"]["limit_type"], "in_flight");

    closed.write_all(b"\x88\x80\x37\xfa\x21\x3d").await.unwrap();
    comes_to(&limiter, &[1, 105, 105]).await;
    drop(dropped);
    comes_to(&limiter, &[0, 10, 10]).await;
}

async fn a_second_report_changes_nothing_and_a_late_one_no_later_window(rig: Rig) {
    let (limiter, ends) = (rig.limiter(CHAT).await, Arc::new(Semaphore::new(0)));
    let gate = ends.clone();
    let report_twice = async move |decision: Decision| {
        Body::from_stream(stream::once(async move {
            gate.acquire().await.unwrap().forget();
            decision.settle(10).await;
            decision.settle(0).await;
            Ok::<_, Infallible>("done")
        }))
    };
    let server = serve(Router::new().fallback(report_twice).layer(limiter.axum_layer())).await;
    let mut early = server.client().open(Request::get("/")).await;
    assert_eq!(early.head().await.status, 200);
    rig.advance(61);
    drop(limiter.check(&Call::new("chat")).await.unwrap());

    ends.add_permits(2);
    assert_eq!(early.rest().await, "done");
    comes_to(&limiter, &[0, 100, 110]).await;
    assert_eq!(server.client().get("/").await.text(), "done");
    comes_to(&limiter, &[0, 110, 120]).await;
}
