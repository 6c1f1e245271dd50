//! Metrics in Prometheus's text format.

use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::routing::get;
use http::header::CONTENT_TYPE;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
use tokio::net::TcpListener;

/// In seconds, from a Redis on the same host to well past the default `store_timeout`.
const BUCKETS: [f64; 13] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0];

/// Waits for a turn are far longer.
const WAIT_BUCKETS: [f64; 12] =
    [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];

/// Installs the recorder and serves `/metrics` until the runtime ends.
pub(super) fn start(listener: TcpListener) -> anyhow::Result<()> {
    let handle = PrometheusBuilder::new()
        .set_buckets(&BUCKETS)?
        .set_buckets_for_metric(Matcher::Suffix("wait_seconds".into()), &WAIT_BUCKETS)?
        .install_recorder()
        .context("the metrics recorder cannot be installed")?;

    // Histogram samples pile up until they are folded into buckets, which a scrape may never do.
    let upkeep = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            upkeep.run_upkeep();
        }
    });

    let render = async move || ([(CONTENT_TYPE, "text/plain; version=0.0.4")], handle.render());
    tokio::spawn(axum::serve(listener, Router::new().route("/metrics", get(render))).into_future());
    Ok(())
}
