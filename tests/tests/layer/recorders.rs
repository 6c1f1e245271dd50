//! A real exporter of either `metrics` version hears everything.

use std::collections::BTreeSet;
use std::time::Duration;

use tower_weir::{Call, Limiter};

use crate::support::{Stage, policy};

const YAML: &str = "rules: [{name: r, key: global, limit: 2/hour, floor: true}]";
const IDLE: Duration = Duration::from_millis(1);

async fn check(limiter: &Limiter, times: usize) {
    for _ in 0..times {
        let _ = limiter.check(&Call::new("r")).await.unwrap();
    }
}

fn has(text: &str, line: &str) -> bool {
    text.lines().any(|own| own == line)
}

#[tokio::test]
async fn both_versions_hear_the_same() {
    let newer = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let older = metrics_exporter_prometheus_0_18::PrometheusBuilder::new().build_recorder();
    let _newer = metrics::set_default_local_recorder(&newer);
    let _older = metrics_0_24::set_default_local_recorder(&older);
    let stage = Stage::redis();
    let limiter = stage.limiter(YAML).await;
    check(&limiter, 3).await;
    limiter.reload(policy(YAML)).unwrap();

    let [newer, older] = [newer.handle().render(), older.handle().render()];
    for line in [
        r#"rate_guard_allowed{op="r",key_type="global"} 2"#,
        r#"rate_guard_throttled{op="r",key_type="global"} 1"#,
        r#"rate_guard_floor_blocked{op="r"} 1"#,
        r#"rate_bucket_remaining{op="r"} 1"#,
        r#"rate_policy_reloads{result="ok"} 1"#,
        "rate_store_latency_seconds_count 3",
        "# HELP rate_audit_dropped Denials that are in no audit event",
    ] {
        assert!(has(&older, line), "{line} is not in\n{older}");
    }
    let lines = |text: &str| {
        BTreeSet::from_iter(text.lines().filter(|it| !it.contains("quantile")).map(str::to_owned))
    };
    assert_eq!(lines(&newer), lines(&older));
}

/// `render` is that of an exporter which drops a series after [`IDLE`].
async fn dropped_series_come_back(render: impl Fn() -> String) {
    let stage = Stage::memory();
    let limiter = stage.limiter(YAML).await;
    check(&limiter, 1).await;
    limiter.reload_file("no such file").unwrap_err();
    weir_tests::eventually("the exporter drops every series", || !render().contains("rate_"));

    stage.wait(1);
    check(&limiter, 3).await;
    let text = render();
    for line in [
        r#"rate_guard_allowed{op="r",key_type="global"} 1"#,
        r#"rate_guard_throttled{op="r",key_type="global"} 2"#,
        r#"rate_bucket_remaining{op="r"} 0"#,
        r#"rate_store_errors{kind="timeout"} 0"#,
        "rate_policy_stale 1",
    ] {
        assert!(has(&text, line), "{line} is not in\n{text}");
    }
}

#[tokio::test]
async fn a_series_that_was_dropped_as_idle_comes_back_under_0_25() {
    let builder = metrics_exporter_prometheus::PrometheusBuilder::new();
    let recorder =
        builder.idle_timeout(metrics_util::MetricKindMask::ALL, Some(IDLE)).build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    dropped_series_come_back(|| recorder.handle().render()).await;
}

#[tokio::test]
async fn a_series_that_was_dropped_as_idle_comes_back_under_0_24() {
    let builder = metrics_exporter_prometheus_0_18::PrometheusBuilder::new();
    let every_kind = metrics_util_0_20::MetricKindMask::ALL;
    let recorder = builder.idle_timeout(every_kind, Some(IDLE)).build_recorder();
    let _installed = metrics_0_24::set_default_local_recorder(&recorder);
    dropped_series_come_back(|| recorder.handle().render()).await;
}
