//! What handlers get from the limiter: the extractor, the response part and the usage route.

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_weir::{Call, Decision, Limiter};
use weir_tests::{Request, Server, serve};

use crate::rig::{Rig, limit_headers, policy, repeat, tally, token, user};

on_both_stores!(
    a_handler_reads_its_requests_decision,
    usage_shows_the_callers_own_limits_and_spends_none,
    usage_shows_a_ban_and_brings_none_closer,
    usage_covers_a_policy_of_many_rules,
);

const RULES: &str = "
default_tier: basic
rules:
  - {name: api, match: /api, key: user, tiers: {basic: 2/minute, plus: [5/minute, 100/day]}}
  - {name: login, match: /login, key: ip, limit: 1/minute, ban: {after: 2, within: 1m, for: 1h}}
  - {name: trial, match: /api, limit: 1/minute, shadow: true}
  - {name: everyone, match: /api, key: global, limit: 1000/minute}
  - {name: by-query, key: 'query:shop', limit: 10/minute}
  - {name: by-host, key: host, limit: 10/minute}
";

async fn describe(decision: Decision) -> Json<Value> {
    let shadows: Vec<_> = decision.shadow_limits().map(|limit| limit.rule()).collect();
    Json(json!({"tier": decision.tier(), "tightest": decision.tightest(), "shadows": shadows}))
}

async fn start(limiter: &Limiter) -> Server {
    let routes = Router::new().route("/usage", limiter.usage_handler()).fallback(describe);
    serve(routes.layer(limiter.layer())).await
}

fn status(rule: &str, period: &str, [max, used, after]: [u64; 3], reset_at: &str) -> Value {
    json!({
        "rule": rule, "limit_type": period, "max": max, "used": used, "remaining": max - used,
        "reset_at": reset_at, "reset_after": after, "banned": false,
    })
}

async fn a_handler_reads_its_requests_decision(rig: Rig) {
    let server = start(&rig.limiter(RULES).await).await;
    let request = Request::get("/api").bearer(token(json!({"sub": "alice", "tier": "PLUS"})));
    let tightest = status("api", "per_minute", [5, 2, 60], "2026-03-01T12:01:00Z");
    assert_eq!(
        repeat(&server.client(), 2, &request).await[1].json(),
        json!({"tier": "plus", "tightest": tightest, "shadows": ["trial"]})
    );
    assert_eq!(
        server.client().get("/unlimited").await.json(),
        json!({"tier": null, "tightest": null, "shadows": []})
    );
}

#[tokio::test]
async fn the_decisions_that_a_handler_returns_all_reach_the_headers() {
    let yaml = "
rules:
  - {name: a, limit: 1/hour}
  - {name: b, limit: 1/minute}
  - {name: c, limit: 9/minute}
  - {name: layer, match: /layered, limit: 7/minute}
";
    let handler = async |State(limiter): State<Limiter>| {
        let check = async |rule| limiter.check(&Call::new(rule).with_subject("job")).await.unwrap();
        (check("a").await, check("b").await, check("c").await, "done")
    };
    let limiter = Rig::memory().limiter(yaml).await;
    let routes = Router::new().fallback(get(handler)).layer(limiter.layer());
    let server = serve(routes.with_state(limiter)).await;

    let own = r#""a.per_hour";q=1;w=3600, "b.per_minute";q=1;w=60, "c.per_minute";q=9;w=60"#;
    let first = server.client().get("/").await;
    assert_eq!((first.header("ratelimit-policy"), first.header("retry-after")), (Some(own), None));
    let second = server.client().get("/layered").await;
    let all = format!(r#"{own}, "layer.per_minute";q=7;w=60"#);
    assert_eq!(second.header("ratelimit-policy"), Some(&*all));
    assert_eq!((second.number("retry-after"), second.number("x-ratelimit-limit")), (3_600, 1));
}

async fn usage_shows_the_callers_own_limits_and_spends_none(rig: Rig) {
    let server = start(&rig.limiter(RULES).await).await;
    let (client, alice) = (server.client(), user("alice"));
    assert_eq!(client.send(Request::get("/api").bearer(&alice)).await.status, 200);
    rig.advance(10);

    let api = status("api", "per_minute", [2, 1, 50], "2026-03-01T12:01:00Z");
    let login = status("login", "per_minute", [1, 0, 60], "2026-03-01T12:01:10Z");
    for response in repeat(&client, 5, &Request::get("/usage?shop=other").bearer(&alice)).await {
        assert_eq!(response.json(), json!({"tier": "basic", "limits": [api, login]}));
        assert_eq!(response.header("cache-control"), Some("no-store"));
        assert_eq!(limit_headers(&response), [""; 0]);
    }
    assert_eq!(client.get("/usage").await.json(), json!({"tier": null, "limits": [login]}));
    assert_eq!(tally(&client, 2, &Request::get("/api").bearer(alice)).await, [(200, 1), (429, 1)]);
}

async fn usage_shows_a_ban_and_brings_none_closer(rig: Rig) {
    let server = start(&rig.limiter(RULES).await).await;
    let client = server.client();
    let login = async || {
        let limit = &repeat(&client, 3, &Request::get("/usage")).await[2].json()["limits"][0];
        json!([limit["banned"], limit["remaining"], limit["reset_after"]])
    };
    assert_eq!(tally(&client, 2, &Request::get("/login")).await, [(200, 1), (429, 1)]);
    assert_eq!(login().await, json!([false, 0, 60]));
    assert_eq!(client.get("/login").await.status, 429);
    assert_eq!(login().await, json!([true, 0, 3_600]));
}

async fn usage_covers_a_policy_of_many_rules(rig: Rig) {
    let rules: String =
        (1..=100).map(|n| format!("  - {{name: r{n}, limit: {n}/minute}}\n")).collect();
    let server = start(&rig.limiter(&format!("rules:\n{rules}")).await).await;
    let usage = server.client().get("/usage").await.json();
    let amounts = usage["limits"].as_array().unwrap().iter().map(|limit| limit["max"].as_u64());
    assert_eq!(amounts.collect::<Vec<_>>(), (1..=100).map(Some).collect::<Vec<_>>());
}

#[tokio::test]
async fn usage_runs_no_cost_function_on_a_request_it_was_not_written_for() {
    let builder = Rig::memory().builder(policy(RULES)).await;
    let builder = builder.cost("login", |request| panic!("no cost for {}", request.uri()));
    assert_eq!(start(&builder.build().unwrap()).await.client().get("/usage").await.status, 200);
}

#[tokio::test]
async fn with_the_store_down_usage_is_refused_as_any_request_would_be() {
    let rig = Rig::redis_down();
    let plain = rig.builder(policy(RULES)).await;
    let rendered = rig.builder(policy(RULES)).await.renderer(|refusal, _| {
        http::Response::builder().status(refusal.status()).body("Back soon").unwrap()
    });
    for builder in [plain, rendered] {
        let server = start(&builder.build().unwrap()).await;
        let (usage, login) =
            (server.client().get("/usage").await, server.client().get("/login").await);
        assert_eq!((usage.status.as_u16(), usage.text()), (503, login.text()));
        assert_eq!(usage.header("cache-control"), Some("no-store"));
    }
}

#[tokio::test]
async fn with_the_store_down_usage_shows_local_counters() {
    let rig = Rig::redis_down();
    let server = start(&rig.limiter(&format!("on_store_error: local{RULES}")).await).await;
    assert_eq!(server.client().get("/login").await.status, 200);
    assert_eq!(server.client().get("/usage").await.json()["limits"][0]["used"], 1);
}
