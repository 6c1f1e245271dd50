//! An estimate stands until the true cost is reported, once.

use std::sync::Arc;

use axum::Router;
use axum::extract::Path;
use axum::http::StatusCode;
use parking_lot::Mutex;
use tower_weir::{Call, Decision, Limiter};
use weir_tests::Logs;

use crate::support::*;

on_both_stores!(
    a_lower_cost_gives_the_difference_back_and_a_higher_one_passes_the_limit,
    only_the_first_report_counts_and_with_none_the_estimate_stays,
    a_late_report_makes_no_room_in_a_later_window,
    refund_on_gives_back_what_stands_and_a_report_after_it_nothing,
    a_bucket_takes_back_only_what_has_not_refilled,
    a_refund_waits_for_a_higher_cost_that_is_on_its_way,
    refund_on_after_a_slow_request_gives_back_its_own_units_and_no_others,
    a_report_from_a_thread_of_no_runtime_arrives,
    a_true_cost_that_brings_a_limit_near_tells_the_hook,
);

const RULES: &str = "rules:
  - {name: tokens, match: '*', key: global, limit: [1000/minute, 9000/day], cost: {estimate: 300}, refund_on: 5xx}
  - {name: requests, match: '*', key: global, limit: 99/day}";

async fn admit(limiter: &Limiter) -> Decision {
    limiter.check(&Call::new("tokens").with_rule("requests")).await.unwrap()
}

async fn used(limiter: &Limiter) -> Vec<u64> {
    let decision = limiter.peek(&Call::new("tokens").with_rule("requests")).await.unwrap();
    decision.limits().map(|limit| limit.used()).collect()
}

async fn a_lower_cost_gives_the_difference_back_and_a_higher_one_passes_the_limit(stage: &Stage) {
    let limiter = stage.limiter(RULES).await;
    let open = [admit(&limiter).await, admit(&limiter).await, admit(&limiter).await];
    let refused = admit(&limiter).await;
    assert!(!refused.is_allowed());
    refused.settle(7).await;
    open[0].settle(0).await;
    open[1].settle_rule("Tokens", 100).await;
    assert_eq!(used(&limiter).await, [400, 400, 3]);
    open[2].settle(5_000).await;
    assert_eq!(used(&limiter).await, [5_100, 5_100, 3]);
}

#[tokio::test]
async fn a_report_under_a_wrong_name_is_logged_once() {
    let rules = format!("{RULES}\n  - {{name: images, limit: 9/day, cost: {{estimate: 1}}}}");
    for wrong in ["tokns", "requests"] {
        let limiter = Limiter::builder(policy(&rules)).build().unwrap();
        let (logs, decision) = (Logs::capture(), admit(&limiter).await);
        decision.settle_rule("Images", 1).await;
        assert_eq!(logs.text(), "");
        decision.settle_rule(wrong, 1).await;
        admit(&limiter).await.settle_rule(wrong, 1).await;
        assert_eq!(logs.lines_with(&format!("no rule named {wrong:?} with an estimate")).len(), 1);
    }
}

async fn only_the_first_report_counts_and_with_none_the_estimate_stays(stage: &Stage) {
    let limiter = stage.limiter(RULES).await;
    drop(admit(&limiter).await);
    for first in [100, 300] {
        let decision = admit(&limiter).await;
        decision.clone().settle(first).await;
        decision.settle(1).await;
        decision.settle(900).await;
    }
    assert_eq!(used(&limiter).await, [700, 700, 3]);
}

async fn a_late_report_makes_no_room_in_a_later_window(stage: &Stage) {
    let limiter = stage.limiter(RULES).await;
    let (cheap, dear) = (admit(&limiter).await, admit(&limiter).await);
    stage.wait(61);
    drop(admit(&limiter).await);
    cheap.settle(10).await;
    assert_eq!(used(&limiter).await, [300, 610, 3]);
    dear.settle(350).await;
    assert_eq!(used(&limiter).await, [350, 660, 3]);
}

async fn refund_on_gives_back_what_stands_and_a_report_after_it_nothing(stage: &Stage) {
    let (limiter, late) = (stage.limiter(RULES).await, Arc::new(Mutex::new(Vec::new())));
    let kept = late.clone();
    let fail = async move |Path(cost): Path<u64>, decision: Decision| {
        match cost {
            0 => kept.lock().push(decision),
            // Not awaited, so on Redis it is still on its way when the status is known.
            _ => drop(decision.settle(cost)),
        }
        StatusCode::BAD_GATEWAY
    };
    let app = App::new(
        Router::new().route("/{cost}", axum::routing::get(fail)).layer(limiter.axum_layer()),
    )
    .await;
    drop(admit(&limiter).await);
    assert_eq!(app.statuses(["/100", "/450", "/0"].map(get)).await, [502; 3]);
    let decision = late.lock().pop().unwrap();
    decision.settle(100).await;
    assert_eq!(used(&limiter).await, [300, 300, 4]);
}

async fn a_bucket_takes_back_only_what_has_not_refilled(stage: &Stage) {
    let bucket = "{limit: 600/minute, algorithm: token-bucket}";
    let limiter = stage.limiter(&RULES.replace("1000/minute", bucket)).await;
    let (first, second) = (admit(&limiter).await, admit(&limiter).await);
    stage.wait(40);
    drop(admit(&limiter).await);
    assert_eq!(used(&limiter).await, [500, 900, 3]);
    first.settle(0).await;
    assert_eq!(used(&limiter).await, [500, 600, 3]);
    second.settle(0).await;
    assert_eq!(used(&limiter).await, [300, 300, 3]);
    admit(&limiter).await.settle(10).await;
    assert_eq!(used(&limiter).await, [310, 310, 4]);
}

async fn a_refund_waits_for_a_higher_cost_that_is_on_its_way(stage: &Stage) {
    let fail = async |decision: Decision| {
        drop(decision.settle(1_100));
        StatusCode::BAD_GATEWAY
    };
    let layer = stage.limiter(&RULES.replace("99/day", "9999/day")).await.axum_layer();
    let app = App::new(Router::new().fallback(fail).layer(layer)).await;
    for _ in 0..20 {
        assert_eq!(app.send(get("/")).await.number("x-ratelimit-remaining"), 1_000);
    }
}

async fn refund_on_after_a_slow_request_gives_back_its_own_units_and_no_others(stage: &Stage) {
    for (algorithm, seconds, true_cost) in [
        ("fixed", 61, 450),
        ("sliding", 64, 450),
        ("token-bucket", 40, 450),
        ("token-bucket", 15, 150),
    ] {
        let limit = format!("{{limit: 600/minute, algorithm: {algorithm}}}");
        let yaml = RULES.replace("1000/minute", &limit);
        let limiter = stage.limiter(&format!("namespace: n{seconds}\n{yaml}")).await;
        let (other, clock) = (limiter.clone(), stage.clock.clone());
        let fail = async move |decision: Decision| {
            clock.advance(std::time::Duration::from_secs(seconds));
            assert!(admit(&other).await.is_allowed());
            decision.settle(true_cost).await;
            StatusCode::BAD_GATEWAY
        };
        let app = App::new(Router::new().fallback(fail).layer(limiter.axum_layer())).await;
        assert_eq!(app.status(get("/")).await, 502);
        assert_eq!(used(&limiter).await, [300, 300, 2], "{algorithm}, {true_cost}");
    }
}

async fn a_report_from_a_thread_of_no_runtime_arrives(stage: &Stage) {
    let limiter = stage.limiter(RULES).await;
    let decision = admit(&limiter).await;
    std::thread::spawn(move || decision.settle(42)).join().unwrap().await;
    assert_eq!(used(&limiter).await, [42, 42, 1]);
}

async fn a_true_cost_that_brings_a_limit_near_tells_the_hook(stage: &Stage) {
    let told = Arc::new(Mutex::new(Vec::new()));
    let (builder, hook) = (stage.builder(&policy(RULES)).await, told.clone());
    let builder = builder.on_near_limit(move |near| hook.lock().push(near.remaining));
    let limiter = builder.cost("tokens", |_| 20).build().unwrap();
    let request = axum::http::Request::new(());
    let decision = limiter.check(&Call::new("tokens").with_request(&request)).await.unwrap();
    assert_eq!(used(&limiter).await, [20, 20, 0]);
    decision.settle(950).await;
    assert_eq!(*told.lock(), [50]);
}
