//! The usual way: a queue that delays nothing and accounts for everything.

use std::collections::BTreeMap;
use std::net::TcpStream;

use futures_util::FutureExt;
use tower_weir::{Limiter, Reason};
use weir_tests::{Logs, Request, Weir, count_status, eventually, eventually_async};

use super::{DENY, Mood, Recorder};
use crate::support::{builder, denials, policy_text, records, refusal};

/// Requires the refusal on the first poll, so that it cannot have waited for anything.
fn deny_at_once(limiter: &Limiter, subject: &str) {
    assert_eq!(refusal(limiter, "r", subject).now_or_never(), Some(Some(Reason::LimitExceeded)));
}

#[tokio::test]
async fn a_stalled_sink_delays_no_denial_and_loses_none_uncounted() {
    let (sink, logs) = (Recorder::new(Mood::Stalled), Logs::capture());
    let limiter = builder(DENY).audit(sink.clone()).build().unwrap();
    deny_at_once(&limiter, "user:first");
    eventually_async("the sink is stalled", async || sink.sizes() == [1]).await;
    (1..50_000).for_each(|n| deny_at_once(&limiter, &format!("user:{}", n / 2)));

    sink.set(Mood::Working);
    assert!(limiter.flush().await);
    assert_eq!(sink.sizes(), [1, 16_384]);
    assert_eq!(sink.denials() + limiter.dropped_audit_events(), 50_000);
    assert_eq!((logs.lines_with("the queue is full").len(), logs.text().lines().count()), (1, 1));
}

#[tokio::test]
async fn a_few_denials_have_an_event_each_and_a_flood_merges_by_subject() {
    let sink = Recorder::new(Mood::Working);
    let limiter = builder(DENY).audit(sink.clone()).build().unwrap();
    (0..64).for_each(|n| deny_at_once(&limiter, &format!("user:{}", n % 2)));
    (0..9_000).for_each(|n| deny_at_once(&limiter, &format!("user:{}", n % 3)));
    assert!(limiter.flush().await);

    let mut counts = BTreeMap::<_, u64>::new();
    for event in sink.events() {
        *counts.entry(event.subject.unwrap()).or_default() += event.count;
    }
    assert_eq!(sink.sizes(), [65]);
    assert_eq!(counts.into_values().collect::<Vec<_>>(), [3_032, 3_032, 3_000]);
    assert_eq!(limiter.dropped_audit_events(), 0);
}

#[tokio::test]
async fn a_failing_sink_is_one_line_each_way_and_its_events_are_counted() {
    let (sink, logs) = (Recorder::new(Mood::Failing), Logs::capture());
    let limiter = builder(DENY).audit(sink.clone()).build().unwrap();
    for mood in [Mood::Failing, Mood::Failing, Mood::Failing, Mood::Working, Mood::Working] {
        sink.set(mood);
        (0..100).for_each(|_| deny_at_once(&limiter, "user:a"));
        assert!(limiter.flush().await);
    }
    assert_eq!(limiter.dropped_audit_events(), 300);
    assert_eq!(logs.lines_with("the database is away").len(), 1);
    assert_eq!((logs.lines_with("works again").len(), logs.text().lines().count()), (1, 2));
}

#[tokio::test]
async fn a_sink_that_panicked_is_used_again() {
    let sink = Recorder::new(Mood::Panicking);
    let limiter = builder(DENY).audit(sink.clone()).build().unwrap();
    for mood in [Mood::Panicking, Mood::Working] {
        sink.set(mood);
        deny_at_once(&limiter, "user:a");
        assert!(limiter.flush().await);
    }
    assert_eq!((sink.sizes(), limiter.dropped_audit_events()), (vec![1, 1], 1));
}

#[tokio::test]
async fn a_closure_is_a_sink_and_gets_events_with_no_flush() {
    let (sender, mut received) = tokio::sync::mpsc::channel(1);
    let sink = move |events| {
        let sender = sender.clone();
        async move { Ok(sender.send(events).await?) }
    };
    let limiter = builder(DENY).audit(sink).build().unwrap();
    deny_at_once(&limiter, "user:a");
    let events = received.recv().await.unwrap();
    assert_eq!((events.len(), events[0].subject.as_deref()), (1, Some("user:a")));
}

#[tokio::test]
async fn the_default_sink_writes_one_tracing_event_with_fields() {
    let logs = Logs::capture();
    let limiter = builder(DENY).build().unwrap();
    deny_at_once(&limiter, "user:a");
    assert!(limiter.flush().await);
    let [line] = &logs.lines_with("INFO tower_weir::audit")[..] else { panic!("not one event") };
    let fields = r#"event="RATE_LIMIT_DENIED" reason=limit_exceeded rule="r" key_type="ip" subject="user:a" limit_type="per_hour" current=1 max=0 shadow=false count=1"#;
    assert!(line.ends_with(fields), "{line}");
}

#[test]
fn events_left_when_the_runtime_stops_are_counted_and_the_fix_is_logged() {
    let (sink, logs) = (Recorder::new(Mood::Working), Logs::capture());
    let limiter = builder(DENY).audit(sink.clone()).build().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { (0..5).for_each(|_| deny_at_once(&limiter, "user:a")) });
    drop(runtime);
    assert_eq!((sink.denials(), limiter.dropped_audit_events()), (0, 5));
    assert_eq!(logs.lines_with("Limiter::flush").len(), 1);
}

#[tokio::test]
async fn a_graceful_shutdown_flushes_the_queue() {
    let weir = Weir::builder().policy(policy_text(DENY)).args(["--audit-file", "a.jsonl"]).start();
    // The sink is held up until the last denial is queued and the shutdown has begun.
    let path = weir.dir().join("a.jsonl");
    let file = std::fs::File::open(&path).unwrap();
    file.lock().unwrap();
    let responses = weir.client().flood(500, 16, |_| Request::get("/")).await;
    assert_eq!((count_status(&responses, 429), records(&path).len()), (500, 0));
    let status = weir.terminate_while(|| {
        eventually("it stops listening", || TcpStream::connect(weir.addr()).is_err());
        file.unlock().unwrap();
    });
    assert!(status.success());
    assert_eq!(denials(&records(&path)), 500);
}
