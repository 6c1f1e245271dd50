//! `examples/spam-check`.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use spam_check::worker::{Budget, Scan, scan};
use tower_weir::store::Health;
use tower_weir::{Caller, Limiter};
use weir_tests::{Request, Server, count_status, serve};

use crate::rig::{NOON, Rig, tally, token, trusting, until_health};

on_both_stores!(
    each_tier_stops_at_its_own_minute_amount,
    each_tier_stops_at_its_own_day_amount,
    minutes_follow_the_clock,
    an_upgrade_applies_at_once_and_what_was_used_stays_used,
    the_worker_shares_the_budget,
);

const TIERS: [(&str, usize, u64); 3] =
    [("BASIC", 10, 100), ("PLUS", 30, 1_000), ("PREMIUM", 100, 10_000)];

async fn start(rig: &Rig) -> (Server, Limiter) {
    let limiter = rig.builder(trusting(&spam_check::policy().unwrap())).await.build().unwrap();
    (serve(spam_check::app(&limiter)).await, limiter)
}

fn classify(user: &str, tier: &str) -> Request {
    Request::post("/classify").bearer(token(json!({"sub": user, "tier": tier}))).body("hello")
}

async fn each_tier_stops_at_its_own_minute_amount(rig: Rig) {
    let (server, _) = start(&rig).await;
    for (tier, amount, _) in TIERS.into_iter().chain([("UNHEARD-OF", 10, 100)]) {
        let request = classify(tier, tier);
        let responses = server.client().flood(amount + 5, 8, |_| request.clone()).await;
        assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (amount, 5));
    }
}

async fn each_tier_stops_at_its_own_day_amount(rig: Rig) {
    let (server, limiter) = start(&rig).await;
    for (tier, _, amount) in TIERS {
        // The worker spends all but one, a minute's worth at a time.
        let owner = Caller::new().with_user(tier).with_tier(tier);
        let mut inbox = &vec!["hello"; amount as usize - 1][..];
        while !inbox.is_empty() {
            let done = scan(&limiter, owner.clone(), inbox).await.unwrap().verdicts.len();
            assert_ne!(done, 0);
            inbox = &inbox[done..];
            rig.advance(60);
        }
        assert_eq!(server.client().send(classify(tier, tier)).await.status, 200);
        assert_eq!(
            server.client().send(classify(tier, tier)).await.json(),
            json!({"error": "Rate limit exceeded", "limit": amount, "remaining": 0, "resetAt": "2026-03-02T00:00:00Z"})
        );
    }
}

async fn minutes_follow_the_clock(rig: Rig) {
    let (server, _) = start(&rig).await;
    let (client, request) = (server.client(), classify("alice", "BASIC"));
    rig.advance(50);
    assert_eq!(tally(&client, 10, &request).await, [(200, 10)]);
    let denied = client.send(request.clone()).await;
    assert_eq!(
        denied.text(),
        r#"{"error":"Rate limit exceeded","limit":10,"remaining":0,"resetAt":"2026-03-01T12:01:00Z"}"#
    );
    assert_eq!(denied.number("retry-after"), 10);
    rig.advance(10);
    assert_eq!(tally(&client, 11, &request).await, [(200, 10), (429, 1)]);
}

async fn an_upgrade_applies_at_once_and_what_was_used_stays_used(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    assert_eq!(tally(&client, 15, &classify("alice", "BASIC")).await, [(200, 10), (429, 5)]);
    assert_eq!(tally(&client, 21, &classify("alice", "PLUS")).await, [(200, 20), (429, 1)]);

    let premium = token(json!({"sub": "alice", "tier": "PREMIUM"}));
    let usage = client.send(Request::get("/usage").bearer(premium)).await.json();
    let left = [0, 1].map(|index| usage["limits"][index]["remaining"].clone());
    assert_eq!((&usage["tier"], left), (&json!("premium"), [json!(70), json!(9_970)]));
}

async fn the_worker_shares_the_budget(rig: Rig) {
    let (server, _) = start(&rig).await;
    let (_, worker) = start(&rig).await;
    let (client, request) = (server.client(), classify("alice", "BASIC"));
    let owner = || Caller::new().with_user("alice").with_tier("BASIC");
    let reset_at = UNIX_EPOCH + Duration::from_secs(NOON + 60);
    let expected = |verdicts: &[bool], remaining| Scan {
        verdicts: verdicts.to_vec(),
        budget: Some(Budget { limit: 10, remaining, reset_at }),
    };
    let inbox = ["Free money", "Lunch?", "Free money!"];

    assert_eq!(tally(&client, 4, &request).await, [(200, 4)]);
    assert_eq!(scan(&worker, owner(), &inbox).await.unwrap(), expected(&[true, false, true], 3));
    assert_eq!(client.send(request.clone()).await.number("x-ratelimit-remaining"), 2);
    assert_eq!(scan(&worker, owner(), &inbox).await.unwrap(), expected(&[true, false], 0));
    assert_eq!(scan(&worker, owner(), &inbox).await.unwrap(), expected(&[], 0));
    assert_eq!(client.send(request).await.status, 429);
}

#[tokio::test]
async fn it_counts_locally_while_redis_is_down_and_goes_back_by_itself() {
    let rig = Rig::redis();
    let (server, limiter) = start(&rig).await;
    let (client, request) = (server.client(), classify("alice", "BASIC"));
    assert_eq!(tally(&client, 4, &request).await, [(200, 4)]);

    rig.server().shut_down();
    until_health(&limiter, Health::Down).await;
    let scanned = scan(&limiter, Caller::new().with_user("alice"), &["a", "b"]).await.unwrap();
    assert_eq!(scanned.budget.unwrap().remaining, 8);
    assert_eq!(tally(&client, 10, &request).await, [(200, 8), (429, 2)]);

    rig.server().launch();
    until_health(&limiter, Health::Up).await;
    assert_eq!(tally(&client, 7, &request).await, [(200, 6), (429, 1)]);
}
