//! A real Prometheus that scrapes a test server.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{self, Path},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    Client, Port, Process, eventually_async,
    process::{temp_dir, write_file},
    program,
};

/// Scrapes `/metrics` of one target, as job `weir`, four times a second.
#[derive(Debug)]
pub struct Prometheus {
    process: Process,
    port: Port,
    _dir: TempDir,
}

/// One series in the result of a query.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    /// Its labels, with the metric's name under `__name__` if the query keeps it.
    pub labels: BTreeMap<String, String>,
    /// Its value, which can be NaN.
    pub value: f64,
}

impl Prometheus {
    /// Starts Prometheus and waits for the first successful scrape, some five seconds later.
    pub async fn start(target: SocketAddr) -> Self {
        Self::start_with_rules(target, &[]).await
    }

    /// Like [`Prometheus::start`], and evaluates these rule files.
    pub async fn start_with_rules(target: SocketAddr, rule_files: &[&Path]) -> Self {
        let absolute = |file: &&Path| {
            // Prometheus reads these as globs, and says nothing when one matches no file.
            assert!(file.is_file(), "no rule file at {}", file.display());
            path::absolute(file).expect("an absolute path")
        };
        let config = json!({
            "global": {"scrape_interval": "250ms", "evaluation_interval": "250ms"},
            "rule_files": rule_files.iter().map(absolute).collect::<Vec<_>>(),
            "scrape_configs": [{"job_name": "weir", "static_configs": [{"targets": [target]}]}],
        });
        let (port, dir) = (Port::reserve(), temp_dir());
        write_file(&dir, "prometheus.yml", config.to_string());
        let process = Process::spawn(
            program("prometheus")
                .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
                .arg(format!("--web.listen-address={}", port.addr()))
                .current_dir(&dir),
        );
        let this = Self { process, port, _dir: dir };
        eventually_async(&format!("Prometheus scrapes {target}"), async || {
            assert_eq!(this.process.exit_status(), None, "Prometheus ended");
            this.try_query("up == 1").await.is_ok_and(|samples| !samples.is_empty())
        })
        .await;
        this
    }

    /// The address of the HTTP API.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// Evaluates PromQL at the present instant. Panics if Prometheus rejects it.
    pub async fn query(&self, promql: &str) -> Vec<Sample> {
        self.try_query(promql).await.unwrap_or_else(|e| panic!("`{promql}` failed: {e}"))
    }

    async fn try_query(&self, promql: &str) -> Result<Vec<Sample>, String> {
        let escaped: String = promql.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let request = crate::Request::get(format!("/api/v1/query?query={escaped}"));
        let response =
            Client::new(self.addr()).try_send(request).await.map_err(|e| e.to_string())?;
        if response.status != 200 {
            return Err(response.text());
        }
        let data = &response.json()["data"];
        match (data["resultType"].as_str(), &data["result"]) {
            (Some("vector"), Value::Array(series)) => {
                Ok(series.iter().map(|one| sample(&one["metric"], &one["value"])).collect())
            }
            (Some("scalar"), point) => Ok(vec![sample(&json!({}), point)]),
            _ => Err(format!("neither an instant vector nor a scalar: {data}")),
        }
    }
}

fn sample(labels: &Value, point: &Value) -> Sample {
    Sample {
        labels: serde_json::from_value(labels.clone()).expect("labels are strings"),
        value: point[1].as_str().and_then(|text| text.parse().ok()).expect("a sample is a number"),
    }
}
