//! Whatever the caller and the rule, a request is answered alike in memory, where nothing waits,
//! and on Redis.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use axum::http::{Request, Response};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::json;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Call, Claims, Decision, RateLimitLayer};

use crate::support::{Stage, policy};

fn draw_request(random: &mut fastrand::Rng) -> Request<()> {
    let peers = ["127.0.0.1:1", "[::ffff:10.0.0.1]:1", "192.0.2.9:1", "[2001:db8::1]:1"];
    let clients = [
        "1.2.3.4",
        "9.9.9.9, 203.100.113.255",
        "10.20.3.4:80",
        "10.20.3.4",
        "010.20.3.4",
        "10.20.3.4.",
        "x 10.20.3.4",
        "9.9.9.9,",
        "9.9.9.9, 127.0.0.1",
        "2001:db8:1::1",
        "junk",
    ];
    let mut request = Request::builder()
        .method(*random.choice(&["GET", "GET", "POST", "OPTIONS"]).unwrap())
        .header("origin", "https://app.example")
        .header("access-control-request-method", "POST")
        .header("x-forwarded-for", *random.choice(&clients).unwrap())
        .extension(random.choice(peers).unwrap().parse::<SocketAddr>().unwrap());
    if random.u8(..8) == 0 {
        request = request.extension(Claims::new(json!({"sub": "ann", "tier": "gold"})));
    }
    request.body(()).unwrap()
}

fn describe(decision: &Decision) -> String {
    let limits = decision.limits().chain(decision.shadow_limits());
    let limits: Vec<_> = limits.map(|limit| json!([limit.subject(), limit])).collect();
    json!([decision.tier(), limits]).to_string()
}

/// Every response, what each handler saw, and last the metrics.
async fn transcript(yaml: &str, stage: Stage) -> Vec<String> {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let builder = stage.builder(&policy(yaml)).await.without_audit();
    let other = policy("rules: [{name: other, key: global, limit: 10/minute}]");
    let other = stage.builder(&other).await.without_audit().build().unwrap();
    let handler = service_fn(async |request: Request<()>| {
        let decision = request.extensions().get::<Decision>().cloned().unwrap_or_default();
        let mut response = Response::builder().header("seen", describe(&decision));
        if request.method() == "POST" {
            response = response.extension(other.check(&Call::new("other")).await.unwrap());
        }
        Ok::<_, Infallible>(response.body(()).unwrap())
    });
    let service = builder.build().unwrap().layer().layer(handler);

    let mut random = fastrand::Rng::with_seed(1);
    let mut lines = Vec::new();
    for _ in 0..400 {
        stage.clock.advance(Duration::from_millis(random.u64(..900)));
        let Ok(response) = service.clone().oneshot(draw_request(&mut random)).await;
        let decision = response.extensions().get().map(describe);
        lines.push(format!("{} {:?} {decision:?}", response.status(), response.headers()));
    }
    let mut metrics: Vec<_> = recorder.handle().render().lines().map(str::to_owned).collect();
    metrics.retain(|line| !line.is_empty() && !line.contains("rate_store_latency"));
    metrics.sort();
    lines.extend(metrics);
    lines
}

#[tokio::test]
async fn the_store_changes_no_response_decision_or_metric() {
    for (settings, rule) in [
        ("", "key: ip, limit: 12/minute"),
        ("", "key: actor, limit: [12/minute, 100/day]"),
        ("", "key: ip, limit: [90/day, 9/minute], cost: 2, near_limit: 50"),
        ("", "key: ip, limit: 12/minute, shadow: true"),
        ("", "key: ip, limit: 12/minute, ipv4_prefix: 8"),
        ("", "key: ip, limit: 12/minute, refund_on: 2xx"),
        ("", "key: ip, limit: 6/minute, ban: {after: 2, within: 1m, for: 2m}"),
        ("default_tier: basic", "tiers: {basic: 12/minute, gold: 3/minute}"),
        ("bypass: {ips: [10.20.3.4]}", "key: ip, limit: 12/minute"),
        ("client_ip: {trusted_proxies: [127.0.0.1, 203.0.0.0/8]}", "key: ip, limit: 12/minute"),
        ("response: {headers: []}", "key: ip, limit: 12/minute"),
        ("response: {headers: [legacy]}", "key: ip, limit: [12/minute, 20000/day]"),
        ("response: {headers: [ietf]}", "key: ip, limit: 12/minute"),
        ("client_ip: {hops: 2}", "key: ip, limit: 12/minute"),
    ] {
        let yaml = format!("{settings}\nrules: [{{name: r, match: '*', {rule}}}]");
        let memory = transcript(&yaml, Stage::memory()).await;
        let redis = transcript(&yaml, Stage::redis()).await;
        assert!(redis.iter().any(|line| line.starts_with("rate_guard_allowed")), "{yaml}");
        assert_eq!(memory.iter().zip(&redis).find(|(a, b)| a != b), None, "{yaml}");
        assert_eq!(memory.len(), redis.len(), "{yaml}");
    }
}

#[tokio::test]
async fn on_the_system_clock_it_counts_exactly_and_gives_no_reset_beyond_the_window() {
    let handler = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(())));
    let service = RateLimitLayer::per_ip("3000/hour").unwrap().layer(handler);
    let peer = SocketAddr::from(([192, 0, 2, 9], 1));
    for left in (-5..3_000).rev() {
        let request = Request::builder().extension(peer).body(()).unwrap();
        let Ok(response) = service.clone().oneshot(request).await;
        let state = response.headers()["ratelimit"].to_str().unwrap();
        let (state, seconds) = state.rsplit_once(";w=").unwrap();
        assert_eq!(response.status().is_success(), left >= 0);
        assert!(state.ends_with(&format!(";a={}", left.max(0))), "{state}");
        assert!((1..=3_600).contains(&seconds.parse::<u32>().unwrap()), "{seconds}");
    }
}
