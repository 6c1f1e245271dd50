//! The body-aware layer reads a refused request's body, so that its refusal arrives.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{self, Version};
use futures_util::StreamExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;
use tower_weir::AxumLayer;
use weir_tests::{Client, Nginx, count_status, serve};

use crate::support::post;

const MIB: usize = 1 << 20;

/// Answers with the length of the body.
fn app(limit: &str) -> Router {
    let length = async |body: Bytes| body.len().to_string();
    Router::new().fallback(length).layer(AxumLayer::per_ip(limit).unwrap())
}

/// A body of so many pieces of 64 KiB, each after a pause, and the count of bytes taken from it.
/// The count has one owner once the body has been dropped.
fn upload(pieces: usize, pause: Duration) -> (Body, Arc<AtomicUsize>) {
    let taken = Arc::new(AtomicUsize::new(0));
    let (counter, piece) = (taken.clone(), Bytes::from(vec![0; 64 << 10]));
    let stream = futures_util::stream::iter(0..pieces).then(move |_| {
        let (counter, piece) = (counter.clone(), piece.clone());
        async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            counter.fetch_add(piece.len(), Ordering::Relaxed);
            Ok::<_, Infallible>(piece)
        }
    });
    (Body::from_stream(stream), taken)
}

/// The time that the refusal took, and whether it closes the connection.
async fn refuse(request: http::request::Builder, body: Body) -> (Duration, bool) {
    let started = Instant::now();
    let Ok(response) = app("0/minute").oneshot(request.body(body).unwrap()).await;
    assert!(response.status() == 429 || response.headers()["grpc-status"] == "8");
    (started.elapsed(), response.headers().contains_key("connection"))
}

#[tokio::test]
async fn every_refused_upload_through_nginx_arrives_as_a_429() {
    let server = serve(app("1/hour")).await;
    let nginx = Nginx::start(&[server.addr()]);
    let upload = post("/").body(vec![7; MIB]);
    let responses = Client::new(nginx.addr()).flood(41, 1, |_| upload.clone()).await;
    assert_eq!(responses[0].text(), MIB.to_string());
    assert_eq!(count_status(&responses, 429), 40);
    assert_eq!(responses[40].json()["error_code"], "E-429-RATE-LIMIT");
}

#[tokio::test]
async fn the_connection_serves_on_after_a_refused_upload() {
    let server = serve(app("0/hour")).await;
    let mut connection = server.client().connect().await.unwrap();
    for _ in 0..3 {
        assert_eq!(connection.send(&post("/").body(vec![7; 3 * MIB])).await.unwrap().status, 429);
    }
}

#[tokio::test]
async fn a_caller_who_asks_first_is_never_told_to_continue() {
    let server = serve(app("0/hour")).await;
    let mut socket = TcpStream::connect(server.addr()).await.unwrap();
    let head =
        "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 1048576\r\n\r\n";
    socket.write_all(head.as_bytes()).await.unwrap();
    let mut start = [0; 12];
    socket.read_exact(&mut start).await.unwrap();
    assert_eq!(&start, b"HTTP/1.1 429");

    // A proxy may send the body regardless, and must not be cut off while it does.
    socket.write_all(&vec![7; MIB]).await.unwrap();
    let mut rest = String::new();
    socket.read_to_string(&mut rest).await.unwrap();
    assert!(rest.contains("connection: close") && !rest.contains("Continue"), "{rest}");
}

#[tokio::test]
async fn a_stalled_and_an_enormous_upload_get_their_429_on_a_real_socket() {
    let server = serve(app("0/hour")).await;
    for length in ["1000", "1000000000000"] {
        let response = server.client().send(post("/").header("Content-Length", length)).await;
        assert_eq!((response.status.as_u16(), response.header("connection")), (429, Some("close")));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_holds_its_refusal_half_a_second_and_is_read_for_five() {
    let (body, taken) = upload(usize::MAX, Duration::from_millis(300));
    assert_eq!(refuse(http::Request::builder(), body).await, (Duration::from_millis(500), true));
    sleep(Duration::from_millis(4_490)).await;
    assert_eq!(
        (taken.load(Ordering::Relaxed), Arc::strong_count(&taken) > 1),
        (16 * (64 << 10), true)
    );
    sleep(Duration::from_millis(20)).await;
    assert_eq!(Arc::strong_count(&taken), 1);
}

#[tokio::test(start_paused = true)]
async fn no_more_than_16_mib_are_read() {
    let (body, taken) = upload(usize::MAX, Duration::ZERO);
    assert_eq!(refuse(http::Request::builder(), body).await, (Duration::ZERO, true));
    sleep(Duration::from_secs(1)).await;
    assert_eq!((taken.load(Ordering::Relaxed), Arc::strong_count(&taken)), (16 * MIB, 1));
}

#[tokio::test(start_paused = true)]
async fn a_body_declared_too_large_and_a_grpc_stream_are_not_waited_for() {
    let (request, enormous) = (http::Request::builder(), Body::from(vec![0; 16 * MIB + 1]));
    assert_eq!(refuse(request, enormous).await, (Duration::ZERO, true));

    let (body, taken) = upload(9, Duration::from_secs(1));
    let grpc = http::Request::builder().version(Version::HTTP_2);
    assert_eq!(
        refuse(grpc.header("content-type", "application/grpc"), body).await,
        (Duration::ZERO, false)
    );
    assert_eq!(Arc::strong_count(&taken), 1);
}
