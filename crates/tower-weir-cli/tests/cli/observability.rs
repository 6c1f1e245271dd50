//! Metrics, the span, and the dashboard and alerts that are built on them.

use std::collections::BTreeSet;
use std::fs;

use axum::Router;
use serde_json::Value;
use tower_http::trace::TraceLayer;
use tower_weir::{Limiter, Policy};
use tracing::Level;
use weir_tests::{
    Logs, OpenRequest, Prometheus, Redis, Request, Weir, eventually_async, program, run, serve,
};

use crate::support::{WITH_METRICS, metrics_addr, rename_over, repository, scrape, series};

const POLICY: &str = "store_timeout: 20s
bypass: {ips: [192.0.2.99]}
rules:
  - {name: edge, match: /edge, key: ip, floor: true, limit: 2/hour}
  - {name: api, match: '/api/{id}', limit: 20/24h}
  - {name: trial, match: '/api/{id}', limit: 5/hour, shadow: true}
  - {name: keyed, match: '/keyed/{id}', key: ['header:x-key', 'param:id', route], limit: 5/hour}
  - {name: free, match: /free, limit: unlimited}
  - {name: chat, match: /chat, limit: 1 in flight, max_wait: 9m, on_store_error: local}
";

fn start(redis: &Redis) -> Weir {
    let weir = Weir::builder().policy(POLICY).redis(redis.url()).args(WITH_METRICS);
    weir.args(["--audit-file", "audit"]).start()
}

/// Meets each rule in each way, as a caller that has not been seen before.
async fn load(weir: &Weir, caller: u16) {
    let own = format!("10.0.{}.{}", caller / 256, caller % 256);
    for (count, path, address) in
        [(5, "/edge", &*own), (30, "/api/1", &own), (4, "/api/1", "192.0.2.99"), (1, "/free", &own)]
    {
        weir.client().flood(count, 1, |_| Request::get(path).forwarded_for(address)).await;
    }
}

/// A stream that has the only place, and a request that waits for it.
async fn queue_up(weir: &Weir) -> (OpenRequest, OpenRequest) {
    let mut holder = weir.client().open(Request::get("/chat?stream_ms=600000")).await;
    assert_eq!(holder.head().await.status, 200);
    let waiter = weir.client().open(Request::get("/chat")).await;
    let is_waiting =
        async || series(weir).await.get(r#"rate_guard_waiting{op="chat"}"#) == Some(&1.0);
    eventually_async("a request waits", is_waiting).await;
    (holder, waiter)
}

async fn wait_once(weir: &Weir) {
    let (holder, mut waiter) = queue_up(weir).await;
    drop(holder);
    assert_eq!(waiter.head().await.status, 200);
}

/// Makes the audit sink, a reload and then the store fail.
async fn break_everything(weir: &Weir, redis: &Redis) {
    fs::rename(weir.dir().join("audit"), weir.dir().join("audit.1")).unwrap();
    // A batch may make the file anew in between.
    weir_tests::eventually("a folder is in the audit file's place", || {
        let _ = fs::remove_file(weir.dir().join("audit"));
        fs::create_dir(weir.dir().join("audit")).is_ok()
    });
    rename_over(&weir.policy_path(), "rules: [");
    redis.kill();
    assert_eq!(weir.client().get("/api/1").await.status, 503);
    eventually_async("the failures are measured", async || {
        let series = series(weir).await;
        series["rate_audit_dropped"] > 0.0 && series["rate_policy_stale"] == 1.0
    })
    .await;
}

#[tokio::test]
async fn every_metric_counts_what_happened_and_is_described_and_documented() {
    let redis = Redis::start();
    let weir = start(&redis);
    wait_once(&weir).await;
    load(&weir, 1).await;
    break_everything(&weir, &redis).await;

    let series = series(&weir).await;
    for (name, value) in [
        (r#"rate_guard_allowed{op="api",key_type="ip"}"#, 20),
        (r#"rate_guard_throttled{op="api",key_type="ip"}"#, 10),
        (r#"rate_guard_shadow_throttled{op="trial",key_type="ip"}"#, 25),
        (r#"rate_guard_floor_blocked{op="edge"}"#, 3),
        (r#"rate_guard_bypassed{op="api"}"#, 4),
        (r#"rate_guard_unavailable{op="api"}"#, 1),
        (r#"rate_guard_near_limit{op="api"}"#, 1),
        (r#"rate_guard_near_quota{op="api"}"#, 1),
        (r#"rate_guard_near_limit{op="edge"}"#, 1),
        (r#"rate_guard_near_quota{op="edge"}"#, 0),
        (r#"rate_guard_in_flight{op="chat"}"#, 0),
        (r#"rate_guard_waiting{op="chat"}"#, 0),
        (r#"rate_guard_wait_seconds_bucket{op="chat",le="60"}"#, 1),
        (r#"rate_store_errors{kind="unavailable"}"#, 1),
        (r#"rate_policy_reloads{result="error"}"#, 1),
    ] {
        assert_eq!(series.get(name), Some(&value.into()), "{name} in {series:#?}");
    }
    assert!(series[r#"rate_bucket_remaining{op="api"}"#] < 20.0);
    assert_eq!(series.get(r#"rate_bucket_remaining{op="free"}"#), None);
    assert!(series[r#"rate_store_latency_seconds_bucket{le="+Inf"}"#] >= 22.0);

    let text = scrape(&weir).await;
    let names = |mark| -> BTreeSet<_> {
        let named = text.lines().filter_map(|line| line.strip_prefix(mark)?.split_once(' '));
        named.map(|(name, _)| name.to_owned()).collect()
    };
    assert_eq!(names("# HELP "), names("# TYPE "));
    let manual = fs::read_to_string(repository().join("docs/operating.md")).unwrap();
    let documented =
        manual.lines().filter_map(|line| line.strip_prefix("| `rate_")?.split_once('`'));
    let documented = documented.map(|(name, _)| format!("rate_{}", name.replace('.', "_")));
    assert_eq!(documented.collect::<BTreeSet<_>>(), names("# TYPE "));
}

#[tokio::test]
async fn nothing_that_callers_send_makes_a_new_series() {
    let weir = Weir::builder().policy(POLICY).args(WITH_METRICS).start();
    let request = |i: usize| {
        Request::new(format!("M{i}"), format!("/{}/{i}?q={i}", ["api", "keyed"][i % 2]))
            .header("x-key", i.to_string())
            .forwarded_for(format!("10.1.{}.{}", i / 256, i % 256))
    };
    weir.client().flood(2, 1, request).await;
    let before: Vec<_> = series(&weir).await.into_keys().collect();
    weir.client().flood(1_000, 8, request).await;
    let after = series(&weir).await;
    assert_eq!(after[r#"rate_guard_allowed{op="keyed",key_type="header+param+route"}"#], 501.0);
    assert_eq!(after.into_keys().collect::<Vec<_>>(), before);
}

#[tokio::test]
async fn the_span_lies_under_tower_https_and_holds_the_outcome() {
    use tracing_subscriber::fmt::format::FmtSpan;

    // It keeps tests on other threads from switching the span off for this one.
    let _logs = Logs::capture_at(Level::DEBUG);
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(Level::DEBUG)
        .with_span_events(FmtSpan::CLOSE)
        .with_ansi(false)
        .with_writer(file.reopen().unwrap());
    let _default = tracing::subscriber::set_default(subscriber.finish());

    let policy = Policy::from_yaml("rules: [{name: api, match: /api, limit: 1/hour}]").unwrap();
    let limiter = Limiter::builder(policy).without_audit().build().unwrap();
    let app = Router::new().fallback(async || tracing::info!("in the handler"));
    let server = serve(app.layer(limiter.layer()).layer(TraceLayer::new_for_http())).await;
    for path in ["/api", "/api", "/other"] {
        server.client().get(path).await;
    }

    let log = fs::read_to_string(file.path()).unwrap();
    let spans: Vec<_> = log
        .lines()
        .filter(|line| line.contains("rate_limit"))
        .map(|line| line.split_once("DEBUG ").unwrap().1.split_once(": ").unwrap().0)
        .collect();
    let under =
        |fields| format!("request{{method=GET uri=/api version=HTTP/1.1}}:rate_limit{{{fields}}}");
    assert_eq!(
        spans,
        [r#"outcome=allowed rule="api""#, r#"outcome=limit_exceeded rule="api""#].map(under)
    );
    assert_eq!(log.matches("in the handler").count(), 2);
}

fn file(name: &str) -> Value {
    let text = fs::read_to_string(repository().join("observability").join(name)).unwrap();
    serde_saphyr::from_str(&text).unwrap()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

#[test]
fn each_alert_is_seen_by_promtool_to_fire_and_not_to() {
    let folder = repository().join("observability");
    run(program("promtool").args(["check", "rules", "alerts.yml"]).current_dir(&folder));
    run(program("promtool").args(["test", "rules", "alerts.test.yml"]).current_dir(&folder));

    let (rules, tests) = (file("alerts.yml"), file("alerts.test.yml"));
    for rule in items(&rules["groups"][0]["rules"]) {
        let checks = items(&tests["tests"]).flat_map(|test| items(&test["alert_rule_test"]));
        let own = checks.filter(|check| check["alertname"] == rule["alert"]);
        let fires: BTreeSet<_> = own.map(|check| items(&check["exp_alerts"]).count() > 0).collect();
        assert_eq!(fires, [false, true].into(), "{}", rule["alert"]);
    }
}

#[tokio::test]
async fn every_dashboard_query_and_alert_has_data_from_a_real_server() {
    let redis = Redis::start();
    let weir = start(&redis);
    let prometheus = Prometheus::start(metrics_addr(&weir)).await;
    // A rate needs a sample from before the increase.
    wait_once(&weir).await;
    load(&weir, 1).await;
    let sampled = async || !prometheus.query(r#"rate_guard_allowed{op="free"}"#).await.is_empty();
    eventually_async("the first load is scraped", sampled).await;
    wait_once(&weir).await;
    for caller in 2..40 {
        load(&weir, caller).await;
    }
    // The other rules' last samples may all be of a caller with nothing left.
    weir.client().send(Request::get("/keyed/1").header("x-key", "k")).await;
    break_everything(&weir, &redis).await;
    let _queue = queue_up(&weir).await;

    let (dashboard, alerts) = (file("dashboard.json"), file("alerts.yml"));
    let targets = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    let mut queries: Vec<_> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert_eq!(queries.len(), 21);
    for variable in items(&dashboard["templating"]["list"]).filter(|it| it["type"] == "query") {
        let query = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        queries.push(query.rsplit_once(", ").unwrap().0);
    }
    for query in queries {
        let query =
            query.replace("$__rate_interval", "5m").replace("$job", "weir").replace("$rule", ".*");
        let has_data = async || prometheus.query(&query).await.iter().any(|it| it.value > 0.0);
        eventually_async(&query, has_data).await;
    }

    // Seconds of samples cannot reach a threshold set for minutes, but each selector must exist.
    for rule in items(&alerts["groups"][0]["rules"]) {
        let expression = rule["expr"].as_str().unwrap();
        for (start, _) in expression.match_indices("rate_") {
            let selector = expression[start..].split(['[', ')']).next().unwrap();
            assert!(!prometheus.query(selector).await.is_empty(), "{selector}");
        }
    }
}
