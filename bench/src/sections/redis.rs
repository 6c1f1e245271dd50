//! Decisions on Redis, through the whole layer.

use std::time::Duration;

use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::runtime::Runtime;
use tower_weir::RedisStore;
use weir_bench::report::{Samples, interleave, row};
use weir_bench::services::{Contender, SUBJECTS, limiter, one_rule, weir};
use weir_tests::Redis;

use super::load::{Load, Run, cpu, rate, runtime, two_thread_runtime};
use super::peers;

pub const ROUNDS: usize = 9;
pub const TWO_LIMITS: &str = "1000000000/minute, 1000000000/day";

fn ours(runtime: &Runtime, url: &str, headers: &str, limits: &str) -> impl Contender + use<> {
    let store = runtime.block_on(RedisStore::connect(url)).expect("a URL");
    weir(limiter(&format!("store_timeout: 5s\n{}", one_rule(headers, limits))).store(store))
}

pub fn usual<'a>(runtime: &'a Runtime, servers: &'a [&'a Redis]) -> Load<'a> {
    Load {
        runtime,
        servers,
        callers: 256,
        subjects: SUBJECTS,
        tokens: &[],
        length: Duration::from_millis(600),
        status: 200,
    }
}

/// Of a peer's configurations, the one that was faster.
pub fn best(a: Vec<Run>, b: Vec<Run>) -> Vec<Run> {
    if rate(&a).median() >= rate(&b).median() { a } else { b }
}

pub fn compare(work: &str, ours: &[Run], peer: &str, theirs: &[Run]) {
    let detail = format!(
        "{:.0}k a second against {:.0}k",
        rate(ours).median() / 1e3,
        rate(theirs).median() / 1e3
    );
    row(work, &rate(ours).over(&rate(theirs)), &format!("x {peer}"), detail);
}

pub fn hot_subject() {
    let redis = Redis::start();
    let servers = [&redis];
    for (work, runtime) in [
        ("Redis, one hot subject under its limit", runtime()),
        ("The same with the callers on two threads", two_thread_runtime()),
    ] {
        let load = Load { subjects: 1, ..usual(&runtime, &servers) };
        let [script_1, script_4] = [1, 4].map(|connections| {
            runtime.block_on(async {
                peers::plain_script(&peers::connect(redis.url(), connections).await).await
            })
        });
        let ours = ours(&runtime, redis.url(), "", TWO_LIMITS);
        let [ours, script_1, script_4] = interleave(
            ROUNDS,
            [&mut || load.run(&ours), &mut || load.run(&script_1), &mut || load.run(&script_4)],
        );
        compare(work, &ours, "one script per request", &best(script_1, script_4));
    }
}

pub fn leased_subject() {
    let (runtime, redis) = (runtime(), Redis::start());
    let servers = [&redis];
    let load = usual(&runtime, &servers);
    let [script_1, script_4] = [1, 4].map(|connections| {
        runtime.block_on(async {
            peers::plain_script(&peers::connect(redis.url(), connections).await).await
        })
    });
    let policy = one_rule("", TWO_LIMITS).replace("key: ip", "key: global, lease: true");
    let store = runtime.block_on(RedisStore::connect(redis.url())).expect("a URL");
    let ours = weir(limiter(&format!("store_timeout: 5s\n{policy}")).store(store));
    let one = Load { subjects: 1, ..load };
    let [ours, script_1, script_4] = interleave(
        ROUNDS,
        [&mut || one.run(&ours), &mut || one.run(&script_1), &mut || one.run(&script_4)],
    );
    let work = "Redis, one subject for all, with `lease: true`";
    compare(work, &ours, "one script per request", &best(script_1, script_4));
    let share: Samples = ours.iter().map(|run| 100.0 * run.script_calls / run.decisions).collect();
    let detail = format!("{:.4}%", share.median());
    row("The same: script calls as a share of requests", &share, "%", detail);
}

pub fn one_caller() {
    let (runtime, redis) = (runtime(), Redis::start());
    let servers = [&redis];
    let load = Load {
        callers: 1,
        subjects: 100,
        length: Duration::from_millis(100),
        ..usual(&runtime, &servers)
    };
    let script = runtime
        .block_on(async { peers::plain_script(&peers::connect(redis.url(), 1).await).await });
    let ours = ours(&runtime, redis.url(), "", TWO_LIMITS);
    let [ours, script] = interleave(41, [&mut || load.run(&ours), &mut || load.run(&script)]);
    let trips =
        ours.iter().map(|run| run.script_calls / run.decisions).collect::<Samples>().median();
    let detail = format!(
        "{:.1} µs against {:.1} µs, of which Redis CPU {:.1} against {:.1}; {trips:.2} round trips",
        1e6 / rate(&ours).median(),
        1e6 / rate(&script).median(),
        cpu(&ours).median(),
        cpu(&script).median()
    );
    row(
        "Redis, one caller: latency",
        &rate(&script).over(&rate(&ours)),
        "x one plain script call",
        detail,
    );
}

pub fn flood() {
    let (runtime, redis) = (runtime(), Redis::start());
    let servers = [&redis];
    let load = Load {
        subjects: 1,
        length: Duration::from_secs(2),
        status: 429,
        ..usual(&runtime, &servers)
    };
    // A store for each round, so that each flood starts unknown. The subject's one unit is spent first.
    let fresh = || ours(&runtime, redis.url(), "ietf, legacy", "1/hour");
    runtime
        .block_on(tower::ServiceExt::oneshot(fresh(), weir_bench::services::request("/", 0)))
        .expect("a response");
    // Like requests travel as one, so Redis cannot count them. Each one that waits for it is timed.
    let mut round = || {
        let recorder = PrometheusBuilder::new().build_recorder();
        let run = metrics::with_local_recorder(&recorder, || load.run(&fresh()));
        let text = recorder.handle().render();
        let sent =
            text.lines().find_map(|line| line.strip_prefix("rate_store_latency_seconds_count "));
        let sent: f64 = sent.and_then(|sent| sent.parse().ok()).expect("a count");
        (100.0 * sent / run.decisions, run)
    };
    let [rounds] = interleave(3, [&mut round]);
    let (share, runs): (Vec<_>, Vec<_>) = rounds.into_iter().unzip();
    let detail = format!("of {:.0}k a second", rate(&runs).median() / 1e3);
    row(
        "A flood from a denied subject: share that reaches Redis",
        &Samples::from_iter(share),
        "%",
        detail,
    );
}

pub fn algorithms() {
    let (runtime, redis) = (
        runtime(),
        Redis::start_with(&["--slowlog-log-slower-than", "40", "--slowlog-max-len", "20000"]),
    );
    let servers = [&redis];
    let load = Load { callers: 1_024, ..usual(&runtime, &servers) };
    // Periods of a few seconds fill a sliding window's slots within the run.
    for algorithm in ["fixed", "token-bucket", "sliding"] {
        let limits = ["3s", "4s"]
            .map(|period| format!("{{limit: 1000/{period}, algorithm: {algorithm}}}"))
            .join(", ");
        redis.command(&["FLUSHALL"]);
        let service = ours(&runtime, redis.url(), "", &limits);
        Load { length: Duration::from_secs(4), ..load }.run(&service);
        redis.command(&["SLOWLOG", "RESET"]);
        let [runs] = interleave(3, [&mut || load.run(&service)]);
        let log = redis.command(&["SLOWLOG", "GET", "20000"]);
        // The log also has the commands that scripts ran.
        let entries = log.array().iter().map(|entry| entry.array());
        let calls =
            entries.filter(|entry| entry[3].array()[0].text().eq_ignore_ascii_case("evalsha"));
        let held: Samples = calls.map(|entry| entry[2].int() as f64 / 1e3).collect();
        let detail = format!(
            "median {:.2} ms, longest {:.1} ms; {:.1} µs of Redis CPU per decision",
            held.median(),
            held.quantile(1.0),
            cpu(&runs).median()
        );
        row(
            &format!("p99 of a script call under full load, two `{algorithm}` limits"),
            &Samples::from_iter([held.quantile(0.99)]),
            "ms",
            detail,
        );
    }
}
