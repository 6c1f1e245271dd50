//! The time that tower-weir and tower_governor add to a request, with counters in memory.

use std::process::Command;

use metrics_exporter_prometheus::PrometheusBuilder;
use weir_bench::report::{Samples, interleave, row};
use weir_bench::services::Bare;
use weir_bench::workload::traffic::Traffic;
use weir_bench::workload::{WORKLOADS, Workload, ours, peer};

const ROUNDS: usize = 21;

/// Prints a workload's row, and gives the ratio of each round.
fn compare(workload: Workload, rounds: usize, note: &str) -> Samples {
    let traffic = Traffic::new(workload);
    let [bare, ours, theirs] = interleave(
        rounds,
        [&mut || traffic.round(&Bare), &mut || ours::round(&traffic), &mut || {
            peer::round(&traffic)
        }],
    )
    .map(Samples::from_iter);
    let (ours, theirs) = (ours.less(&bare), theirs.less(&bare));
    let detail = format!("{:.0} ns against {:.0} ns{note}", ours.median(), theirs.median());
    let ratios = ours.over(&theirs);
    row(workload.name, &ratios, "x tower_governor", detail);
    ratios
}

pub fn every_workload() {
    let mut logarithms = 0.0;
    for (workload, allocations) in WORKLOADS.into_iter().zip(allocations()) {
        let ratios = compare(workload, ROUNDS, &format!("; {allocations:.1} allocations"));
        logarithms += ratios.median().ln();
    }
    let mean = (logarithms / WORKLOADS.len() as f64).exp();
    row("Geometric mean", &Samples::from_iter([mean]), "x tower_governor", "of the rows' medians");
}

/// Counted by the program beside this one, since counting would slow this one's allocator down.
fn allocations() -> [f64; WORKLOADS.len()] {
    let mut program = std::env::current_exe().expect("this program's path").into_os_string();
    program.push("-heap");
    let output = Command::new(&program).arg("workloads").output().unwrap_or_else(|error| {
        panic!("{} cannot be run: {error}; build with `--bins`", program.display())
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).expect("a figure for each workload")
}

/// The first two workloads, with one thing changed.
pub fn variations() {
    let [plain, with_headers, ..] = WORKLOADS;
    metrics::with_local_recorder(&PrometheusBuilder::new().build_recorder(), || {
        compare(Workload { name: "IPv4, with a Prometheus recorder", ..plain }, ROUNDS, "")
    });
    let name = "IPv4, a million subjects";
    compare(Workload { name, subjects: 1_000_000, passes: 1, ..plain }, 5, "");
    let name = "IPv4, the default headers, a limit of a million";
    compare(Workload { name, amount: 1_000_000, ..with_headers }, ROUNDS, "");
}

/// Runs tower-weir alone on one workload, for a profiler. The timed work is all under
/// `timed_calls`, and each figure includes the bare service's time.
pub fn profile(workload: Workload, rounds: usize) {
    // Longer rounds, so that setting up and checking take next to none of the profile.
    let passes = if workload.known { 100 } else { workload.passes };
    let traffic = Traffic::new(Workload { passes, ..workload });
    let rounds = rounds * 500_000 / traffic.workload.timed_requests() as usize;
    let times: Samples = (0..rounds).map(|_| ours::round(&traffic)).collect();
    println!("{}: {times:.0} ns a request, the bare service's included", workload.name);
}
