//! Tiers, costs, algorithms, bans, shadows, bypasses and floors.

use serde_json::json;
use tokio::sync::mpsc;
use tower_weir::audit::AuditEvent;

use crate::support::*;

on_both_stores!(
    a_denied_request_costs_nothing_under_any_rule,
    each_tier_stops_at_its_own_amount,
    a_rules_limit_serves_the_tiers_not_listed,
    a_tier_of_zero_denies_all_and_promises_nothing,
    usage_carries_over_a_change_of_tier,
    a_request_takes_its_cost,
    four_algorithms_decide_together,
    a_ban_lasts_exactly_as_long_as_it_says,
    a_short_ban_does_not_promise_more_than_the_limit_gives,
    a_shadow_rule_counts_and_audits_but_never_shows,
    a_bypass_lifts_all_but_the_floors,
);

async fn a_denied_request_costs_nothing_under_any_rule(stage: &Stage) {
    let app = stage
        .app(
            "rules:
              - {name: user, match: '*', key: user, limit: 5/minute}
              - {name: org, match: '*', key: org, limit: 10/minute}",
        )
        .await;
    let member = |name| get("/").claims(json!({"sub": name, "org_id": "acme"}));
    assert_eq!(app.passes(8, member("a")).await, 5);
    assert_eq!(app.passes(2, get("/").user("b")).await, 0);
    assert_eq!(app.passes(5, member("b")).await, 5);
    assert_eq!(app.passes(1, member("c")).await, 0);
}

const TIERS: &str = "
default_tier: Basic
rules:
  - name: api
    match: /api
    tiers: {basic: 2/minute, PREMIUM: [4/minute, 5/day], partner: unlimited, suspended: 0/minute}
  - {name: export, match: /export, limit: 1/minute, tiers: {basic: 2/minute}}
";

fn member(path: &str, name: &str, tier: &str) -> weir_tests::Request {
    get(path).claims(json!({"sub": name, "tier": tier}))
}

async fn each_tier_stops_at_its_own_amount(stage: &Stage) {
    let app = stage.app(TIERS).await;
    for (tier, passes) in [("basic", 2), ("Premium", 4), ("partner", 8), ("made-up", 2), ("", 2)] {
        assert_eq!(
            app.passes(8, member("/api", &format!("{tier} user"), tier)).await,
            passes,
            "{tier}"
        );
    }
    assert_eq!(app.seen(get("/api").header("tier", "partner")).await["tier"], "basic");
    stage.wait(60);
    assert_eq!(app.passes(8, member("/api", "Premium user", "premium")).await, 1);
}

async fn a_rules_limit_serves_the_tiers_not_listed(stage: &Stage) {
    let app = stage.app(TIERS).await;
    assert_eq!(app.passes(4, member("/export", "a", "basic")).await, 2);
    assert_eq!(app.passes(4, member("/export", "b", "partner")).await, 1);
    assert_eq!(app.passes(4, get("/export")).await, 1);
}

async fn a_tier_of_zero_denies_all_and_promises_nothing(stage: &Stage) {
    let app = stage.app(TIERS).await;
    for _ in 0..3 {
        let response = app.send(member("/api", "a", "suspended")).await;
        assert_eq!((response.status.as_u16(), response.header("retry-after")), (429, None));
        let details =
            json!({"limit_type": "per_minute", "current": 1, "max": 0, "retry_after": null});
        assert_eq!(response.json()["details"], details);
        stage.wait(60);
    }
}

async fn usage_carries_over_a_change_of_tier(stage: &Stage) {
    let app = stage.app(TIERS).await;
    assert_eq!(app.passes(5, member("/api", "a", "basic")).await, 2);
    assert_eq!(app.passes(5, member("/api", "a", "premium")).await, 2);
    assert_eq!(app.passes(5, member("/api", "a", "basic")).await, 0);
}

async fn a_request_takes_its_cost(stage: &Stage) {
    let policy = policy(
        "rules:
          - {name: fixed, match: /fixed, cost: 4, limit: 10/minute}
          - {name: computed, match: /computed, limit: 10/minute}",
    );
    let builder = stage.builder(&policy).await;
    let builder = builder.cost("computed", |head| head.uri().query().unwrap().parse().unwrap());
    let app = App::behind(&builder.build().unwrap()).await;

    assert_eq!(app.passes(2, get("/fixed")).await, 2);
    let details = json!({"limit_type": "per_minute", "current": 12, "max": 10, "retry_after": 60});
    assert_eq!(app.send(get("/fixed")).await.json()["details"], details);

    let costs = [u64::MAX, 11, 7, 4, 3, 1, 0].map(|cost| get(format!("/computed?{cost}")));
    assert_eq!(app.statuses(costs).await, [429, 429, 200, 429, 200, 429, 200]);
}

async fn four_algorithms_decide_together(stage: &Stage) {
    let app = stage
        .app(
            "rules:
              - name: short
                match: '*'
                limit: [{limit: 1/second, algorithm: token-bucket, burst: 2}, 3/minute]
              - name: long
                match: '*'
                algorithm: sliding
                limit: [4/10m, {limit: 5/hour, algorithm: calendar}]",
        )
        .await;
    // Twenty seconds past the hour, so that a calendar window and a fixed one differ.
    stage.wait(20);
    for (passes, limit_type, wait) in
        [(2, "per_second", 1), (1, "per_minute", 59), (1, "per_10m", 541), (1, "per_hour", 2_979)]
    {
        assert_eq!(app.passes(4, get("/")).await, passes, "before {limit_type}");
        let refused = app.send(get("/")).await;
        assert_eq!(refused.json()["details"]["limit_type"], limit_type);
        assert_eq!(refused.number("retry-after"), wait);
        stage.wait(wait - 1);
        assert_eq!(app.status(get("/")).await, 429, "a second before {limit_type} frees");
        stage.wait(1);
    }
    assert_eq!(app.status(get("/")).await, 200);
}

async fn a_ban_lasts_exactly_as_long_as_it_says(stage: &Stage) {
    let app = stage
        .app("rules: [{name: login, match: /login, limit: 1/minute, ban: {after: 3, within: 1m, for: 1h}}]")
        .await;
    // Denials that are further apart than `within` do not add up.
    for _ in 0..2 {
        assert_eq!(app.passes(3, get("/login")).await, 1);
        stage.wait(60);
    }
    assert_eq!(app.passes(3, get("/login")).await, 1);
    let details = json!({"limit_type": "ban", "current": 3, "max": 3, "retry_after": 3_600});
    assert_eq!(app.send(get("/login")).await.json()["details"], details);
    assert_eq!(app.statuses([get("/login").user("other"), get("/elsewhere")]).await, [200, 200]);

    stage.wait(3_599);
    assert_eq!(app.passes(5, get("/login")).await, 0);
    assert_eq!(app.send(get("/login")).await.number("retry-after"), 1);
    stage.wait(1);
    assert_eq!(app.status(get("/login")).await, 200);
}

async fn a_short_ban_does_not_promise_more_than_the_limit_gives(stage: &Stage) {
    let app = stage
        .app("rules: [{name: r, match: '*', limit: 1/hour, ban: {after: 1, within: 1m, for: 5m}}]")
        .await;
    assert_eq!(app.status(get("/")).await, 200);
    assert_eq!(app.send(get("/")).await.number("retry-after"), 3_600);
    stage.wait(3_600);
    assert_eq!(app.status(get("/")).await, 200);
}

async fn a_shadow_rule_counts_and_audits_but_never_shows(stage: &Stage) {
    let policy = policy(
        "rules:
          - {name: trial, match: '*', shadow: true, limit: 1/minute}
          - {name: keyless, match: /keyless, key: user, shadow: true, limit: 1/minute}
          - {name: real, match: /real, limit: 3/minute}",
    );
    let (sender, mut received) = mpsc::unbounded_channel();
    let sink =
        move |events: Vec<AuditEvent>| std::future::ready(sender.send(events).map_err(Into::into));
    let limiter = stage.builder(&policy).await.audit(sink).build().unwrap();
    let app = App::behind(&limiter).await;

    for left in [2, 1, 0] {
        let response = app.send(get("/real")).await;
        assert_eq!(response.json()["used"], json!({"trial": 1, "real": 3 - left}));
        assert_eq!(response.number("x-ratelimit-remaining"), left);
        assert_eq!(response.header("ratelimit-policy"), Some(r#""real.per_minute";q=3;w=60"#));
    }
    assert!(limiter.flush().await);
    let events: Vec<_> = std::iter::from_fn(|| received.try_recv().ok()).flatten().collect();
    assert!(events.iter().all(|event| event.shadow && event.rule == "trial"), "{events:?}");
    assert_eq!(events.iter().map(|event| event.count).sum::<u64>(), 2);

    let keyless = app.send(get("/keyless")).await;
    assert_eq!((keyless.status.as_u16(), keyless.header("ratelimit")), (200, None));
    assert_eq!(app.status(get("/real")).await, 429);
}

async fn a_bypass_lifts_all_but_the_floors(stage: &Stage) {
    let app = stage
        .app(
            "{bypass: {roles: staff, users: root, clients: cron, ips: 192.0.2.128/25, internal_roles: backfill},
              rules: [
                {name: usual, match: '*', key: ip, limit: 1/minute},
                {name: floor, match: '*', key: ip, floor: true, limit: 3/minute}]}",
        )
        .await;
    for (host, claims, passes) in [
        (1, json!({"roles": ["reader", "staff"]}), 3),
        (2, json!({"sub": "root"}), 3),
        (3, json!({"client_id": "cron"}), 3),
        (200, json!({}), 3),
        (4, json!({"roles": "backfill"}), 6),
        (5, json!({"roles": ["Staff", "root"], "sub": "cron", "client_id": "staff"}), 1),
    ] {
        let request = get("/").forwarded_for(format!("192.0.2.201, 192.0.2.{host}"));
        assert_eq!(app.passes(6, request.claims(claims.clone())).await, passes, "{claims}");
    }
}
