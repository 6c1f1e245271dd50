//! Logs that tower-http's real `TraceLayer` wrote.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use axum::body::Body;
use http::{Request, Response};
use tempfile::NamedTempFile;
use tower::{Layer, ServiceExt, service_fn};
use tower_http::trace::{DefaultMakeSpan, DefaultOnResponse, MakeSpan, TraceLayer};
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level, Span};
use tracing_subscriber::util::SubscriberInitExt;

use crate::samples::{THREE, TRACING};
use crate::support::{DENY_ALL, Replay, callers, counts, note, reading, replay};

const STYLES: [&str; 8] =
    ["full", "colours", "compact", "compact colours", "verbose", "json", "flat json", "span list"];

/// With a single subscriber, `tracing` remembers its filter for all threads.
static BYSTANDER: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(NoSubscriber::new()));

/// Three callers send a request each. The app logs too, and answers 500.
async fn log_of(style: &str, filter: &str, span: impl MakeSpan<Body> + Clone) -> String {
    LazyLock::force(&BYSTANDER);
    let file = NamedTempFile::new().unwrap();
    let format = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(Arc::new(file.reopen().unwrap()))
        .with_ansi(style.contains("colours"));
    let _guard = match style {
        "compact" | "compact colours" => format.compact().finish().set_default(),
        "verbose" => {
            format.with_target(false).with_thread_ids(true).with_file(true).finish().set_default()
        }
        "json" => format.json().finish().set_default(),
        "flat json" => format.json().flatten_event(true).finish().set_default(),
        "span list" => format.json().with_current_span(false).finish().set_default(),
        _ => format.finish().set_default(),
    };
    tracing::info!("listening on \"{}", 3000);
    let app = service_fn(async |_: Request<Body>| {
        tracing::info!(status = 404, "asked the warehouse");
        Ok::<_, Infallible>(Response::builder().status(500).body(Body::empty()).unwrap())
    });
    let layer = TraceLayer::new_for_http()
        .make_span_with(span)
        .on_response(DefaultOnResponse::new().level(Level::INFO));
    for caller in 1..=3 {
        let request = Request::post("/a?status=200")
            .header("user-agent", "\"} status=200")
            .header("x-forwarded-for", "192.0.2.1")
            .header("x-forwarded-for", format!("203.0.113.{caller}"))
            .extension(SocketAddr::from(([203, 0, 113, caller], 4000)));
        layer.layer(app).oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
    }
    std::fs::read_to_string(file.path()).unwrap()
}

fn with_client_ip(request: &Request<Body>) -> Span {
    let (method, uri, peer) =
        (request.method(), request.uri(), request.extensions().get::<SocketAddr>());
    tracing::debug_span!("request", %method, %uri, client_ip = ?peer)
}

#[tokio::test]
async fn each_request_counts_once_in_every_style_and_the_advice_gives_its_caller() {
    for style in STYLES {
        let report = replay(DENY_ALL, log_of(style, "debug", DefaultMakeSpan::new()).await);
        assert_eq!(callers(&report), ["ip:unknown 3"], "{style}");
        let advice = note(&report, "no_address");
        assert!(advice.contains("`client_ip`") && advice.contains("include_headers(true)"));

        for log in [
            log_of(style, "debug", with_client_ip).await,
            log_of(style, "debug", DefaultMakeSpan::new().include_headers(true)).await,
        ] {
            let report = replay(DENY_ALL, &log);
            assert_eq!(callers(&report), THREE, "{log}");
            let lines = log.lines().count() as u64;
            assert_eq!(counts(&report, ["unreadable", "skipped"]), [0, lines - 3], "{log}");
        }
    }
}

#[tokio::test]
async fn the_status_is_the_responses_and_named_fields_count_nothing_twice() {
    let policy = "rules: [{name: a, match: POST /a, key: global, limit: 1/day, refund_on: 500}]";
    for style in ["full", "compact", "json"] {
        let log =
            log_of(style, "tower_http=debug", DefaultMakeSpan::new().include_headers(true)).await;
        assert_eq!(counts(&replay(policy, &log), ["requests", "denied"]), [3, 0], "{log}");
    }
    let named = ["--field", "method=span.method", "--field", "path=span.uri"];
    let log = log_of("json", "debug", with_client_ip).await;
    assert_eq!(callers(&Replay::of(DENY_ALL).log("a.log", log).args(&named).json()), THREE);
}

#[tokio::test]
async fn a_log_without_the_span_is_told_the_filter_that_adds_it() {
    for style in ["full", "json"] {
        let reason = reading(DENY_ALL, log_of(style, "info", DefaultMakeSpan::new()).await, &[]);
        let filter = reason.split_once("RUST_LOG=").unwrap().1.split(',').next().unwrap();
        let report = replay(DENY_ALL, log_of(style, filter, DefaultMakeSpan::new()).await);
        assert_eq!(counts(&report, ["requests", "unreadable"]), [3, 0]);
    }
    let log = log_of("full", "info,tower_http=off", DefaultMakeSpan::new()).await;
    let (status, error) = Replay::of(DENY_ALL).log("a.log", log).failure();
    assert!(status == Some(1) && error.contains("RUST_LOG=tower_http=debug"), "{error}");
}

#[test]
fn a_request_counts_at_its_start_whether_its_end_is_late_or_never_comes() {
    let end = |caller: &str| TRACING.replace("0§.", "09.").replace('§', caller) + "\n";
    let start = |caller: &str| {
        let span = TRACING.replace('§', caller).split_once(" tower_http").unwrap().0.to_owned();
        span + " tower_http::trace::on_request: started processing request\n"
    };
    let report =
        replay(DENY_ALL, [start("1"), start("2"), start("3"), end("1"), end("3")].concat());
    assert_eq!(callers(&report), THREE);
    assert_eq!(
        [&report["from"], &report["to"]],
        ["2026-03-01T12:00:01.25Z", "2026-03-01T12:00:03.25Z"]
    );

    // So many requests pass the first that it is given up waiting for.
    let slow = |line: String| line.replace("/a%20b", "/slow");
    let log = slow(start("1")) + &(start("2") + &end("2")).repeat(12_000) + &slow(end("1"));
    assert_eq!(callers(&replay(DENY_ALL, log)), ["ip:203.0.113.1 1", "ip:203.0.113.2 12000"]);
}
