//! Callers that send requests back to back, and what that costs Redis.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::HeaderValue;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tower::ServiceExt;
use weir_bench::report::Samples;
use weir_bench::services::{Contender, request};
use weir_tests::Redis;

/// One thread for the callers leaves the other core to Redis.
pub fn runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime")
}

/// A thread for each core, as a server has by default.
pub fn two_thread_runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("a runtime")
}

#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub runtime: &'a Runtime,
    pub servers: &'a [&'a Redis],
    pub callers: usize,
    pub subjects: u32,
    /// Each subject's `Authorization` header, or none at all.
    pub tokens: &'static [HeaderValue],
    pub length: Duration,
    /// What every response must have.
    pub status: u16,
}

pub struct Run {
    pub decisions: f64,
    pub seconds: f64,
    /// On all servers together.
    pub cpu_seconds: f64,
    pub bytes: f64,
    pub script_calls: f64,
}

impl Load<'_> {
    pub fn run(&self, service: &(impl Contender + 'static)) -> Run {
        let (before, started) = (totals(self.servers), Instant::now());
        let Self { subjects, tokens, length, status, .. } = *self;
        let sent = Arc::new(AtomicU32::new(0));
        self.runtime.block_on(async {
            let mut callers = JoinSet::new();
            for _ in 0..self.callers {
                let (service, sent) = (service.clone(), sent.clone());
                callers.spawn(async move {
                    while started.elapsed() < length {
                        let subject = sent.fetch_add(1, Relaxed) % subjects;
                        let mut request = request("/search", subject);
                        if let Some(token) = tokens.get(subject as usize) {
                            request.headers_mut().insert("authorization", token.clone());
                        }
                        let Ok(response) = service.clone().oneshot(request).await;
                        assert_eq!(response.status(), status);
                        // A server's socket would make the task yield now and then.
                        tokio::task::coop::consume_budget().await;
                    }
                });
            }
            callers.join_all().await;
        });
        let (seconds, after) = (started.elapsed().as_secs_f64(), totals(self.servers));
        let [cpu_seconds, bytes, script_calls] =
            [0, 1, 2].map(|index| after[index] - before[index]);
        Run { decisions: sent.load(Relaxed).into(), seconds, cpu_seconds, bytes, script_calls }
    }
}

/// Seconds of CPU, bytes and script calls so far, on all these servers together.
pub fn totals(servers: &[&Redis]) -> [f64; 3] {
    let mut totals = [0.0; 3];
    for server in servers {
        let info = server.info("default");
        let field = |name: &str| info[name].parse::<f64>().expect("a number");
        totals[0] += field("used_cpu_sys") + field("used_cpu_user");
        totals[1] += field("total_net_input_bytes") + field("total_net_output_bytes");
        totals[2] += (server.calls("evalsha") + server.calls("eval")) as f64;
    }
    totals
}

pub fn rate(runs: &[Run]) -> Samples {
    runs.iter().map(|run| run.decisions / run.seconds).collect()
}

/// Microseconds of Redis CPU for each decision.
pub fn cpu(runs: &[Run]) -> Samples {
    runs.iter().map(|run| run.cpu_seconds * 1e6 / run.decisions).collect()
}

pub fn bytes(runs: &[Run]) -> Samples {
    runs.iter().map(|run| run.bytes / run.decisions).collect()
}
