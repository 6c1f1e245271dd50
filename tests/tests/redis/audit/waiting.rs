//! `wait: true`: the event is stored before the refusal leaves, or else it is in the error log.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{join, join_all};
use serde_json::Value;
use tower_weir::Reason;
use tower_weir::audit::AuditEvent;
use weir_tests::{Logs, Request, Weir, eventually_async};

use super::{DENY_AND_WAIT, Mood, Recorder};
use crate::support::{builder, policy_text, refusal, used};

const NEVER: Duration = Duration::from_secs(600);

#[tokio::test]
async fn every_refusal_that_a_client_got_is_on_disk_after_a_kill() {
    let weir = Weir::builder().policy(policy_text(DENY_AND_WAIT));
    let weir = weir.args(["--audit-file", "audit.jsonl"]).start();
    let read = || std::fs::read_to_string(weir.dir().join("audit.jsonl")).unwrap();
    let (client, request) =
        (weir.client(), |n| Request::get("/").header("X-Request-Id", format!("{n}")));
    let kill = async {
        eventually_async("the load is under way", async || read().lines().count() > 500).await;
        weir.kill();
    };
    let (results, ()) = join(client.try_flood(5_000, 64, request), kill).await;

    let text = read();
    let whole_lines = text[..text.rfind('\n').unwrap()].lines();
    let id = |line| serde_json::from_str::<AuditEvent>(line).unwrap().request_id.unwrap();
    let stored: BTreeSet<_> = whole_lines.map(id).collect();
    let answered: Vec<_> =
        (0..).zip(&results).filter_map(|(n, r)| Some((n, r.as_ref().ok()?))).collect();
    assert!((400..5_000).contains(&answered.len()), "killed under load: {}", answered.len());
    for (n, response) in answered {
        assert!(response.status == 429 && stored.contains(&format!("{n}")), "request {n}");
    }
}

#[tokio::test]
async fn refusals_wait_for_the_sink_and_those_that_meet_share_a_write() {
    let sink = Recorder::new(Mood::Stalled);
    let limiter = builder(DENY_AND_WAIT).audit(sink.clone()).audit_timeout(NEVER).build().unwrap();
    let deny = || {
        let limiter = limiter.clone();
        tokio::spawn(async move { refusal(&limiter, "r", "user:a").await })
    };
    let mut requests = vec![deny()];
    eventually_async("the first write is under way", async || sink.sizes() == [1]).await;
    requests.extend((0..200).map(|_| deny()));
    tokio::spawn(async {}).await.unwrap();
    assert!(!requests.iter().any(|request| request.is_finished()));

    sink.set(Mood::Working);
    for refused in join_all(requests).await {
        assert_eq!(refused.unwrap(), Some(Reason::LimitExceeded));
    }
    assert_eq!((sink.sizes(), sink.denials()), (vec![1, 200], 201));
}

#[tokio::test]
async fn a_sink_that_fails_stalls_or_panics_still_refuses_and_the_event_is_logged() {
    for (mood, timeout) in [
        (Mood::Failing, NEVER),
        (Mood::Panicking, NEVER),
        (Mood::Stalled, Duration::from_millis(50)),
    ] {
        let (sink, logs) = (Recorder::new(mood), Logs::capture());
        let limiter = builder(DENY_AND_WAIT).audit(sink.clone()).audit_timeout(timeout);
        let limiter = limiter.build().unwrap();
        assert_eq!(refusal(&limiter, "r", "user:a").await, Some(Reason::LimitExceeded));

        let [line] = &logs.lines_with("record=")[..] else { panic!("not one record") };
        let logged: Value = serde_json::from_str(line.split_once("record=").unwrap().1).unwrap();
        assert!(line.contains("ERROR"));
        assert_eq!(logged, serde_json::to_value(&sink.events()[0]).unwrap());
    }
}

#[tokio::test]
async fn a_caller_who_leaves_takes_no_event_along() {
    let sink = Recorder::new(Mood::Working);
    let limiter = builder(DENY_AND_WAIT).audit(sink.clone()).build().unwrap();
    assert_eq!(futures_util::FutureExt::now_or_never(refusal(&limiter, "r", "user:a")), None);
    assert!(limiter.flush().await);
    assert_eq!(sink.denials(), 1);
}

#[tokio::test]
async fn a_caller_who_leaves_is_still_refunded_by_the_outer_layers() {
    let rules = format!("{DENY_AND_WAIT}, {{name: outer, key: global, limit: 9/hour}}");
    let sink = Recorder::new(Mood::Stalled);
    let limiter = builder(&rules).audit(sink).audit_timeout(NEVER).build().unwrap();
    let app = axum::Router::new().fallback(async || "").layer(limiter.layer());
    let app = app.layer(limiter.rule("outer").unwrap());
    let response = tower::ServiceExt::oneshot(app, http::Request::new(String::new()));
    assert!(futures_util::FutureExt::now_or_never(response).is_none());
    assert_eq!(used(&limiter, "outer", "global").await, 0);
}
