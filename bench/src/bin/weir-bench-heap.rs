//! Counts allocations. It is a program of its own because counting slows the allocator down.

use allocation_counter::measure;
use weir_bench::report::{Samples, row};
use weir_bench::services::{Bare, Contender, call_now, governor, limiter, one_rule, request, weir};
use weir_bench::workload::traffic::Traffic;
use weir_bench::workload::{WORKLOADS, Workload, ours};

const MILLION: u32 = 1_000_000;

fn main() {
    // The timing program asks for these, to print them in its own rows.
    if std::env::args().nth(1).is_some_and(|argument| argument == "workloads") {
        return println!("{}", serde_json::json!(WORKLOADS.map(allocations_added)));
    }

    let paths = ["/other", "/users/7/other", "//us%65rs/../other/"];
    let unmatched =
        weir(limiter("rules: [{name: one, match: ['GET /users/{id}', POST *], limit: 5/minute}]"));
    let added = paths.map(|path| allocations(&unmatched, path) - allocations(&Bare, path));
    let most = added.into_iter().fold(0.0, f64::max);
    row("A request that matches no rule", &one(most), "allocations", "the most of three paths");

    let of_governor = bytes_per_subject(&governor());
    for (work, limits) in [
        ("Memory per subject, at one million", "1000/hour"),
        ("The same with two limits", "1000/hour, 10000/day"),
        ("The same with a token bucket", "{limit: 1/hour, algorithm: token-bucket}"),
        ("The same with a sliding window", "{limit: 1000/hour, algorithm: sliding}"),
    ] {
        let bytes = bytes_per_subject(&weir(limiter(&one_rule("", limits))));
        row(work, &one(bytes), "bytes", format_args!("tower_governor: {of_governor:.0}"));
    }

    let load = |rules: usize| {
        let yaml: String = (0..rules)
            .map(|n| format!("- {{name: r{n}, match: 'GET /r{n}/{{id}}', limit: 5/minute}}\n"))
            .collect();
        measure(|| drop(weir(limiter(&format!("rules:\n{yaml}"))))).bytes_max as f64
    };
    let (usual, tenfold) = (load(1_000), load(10_000));
    row(
        "Peak memory to load 10,000 rules, against 1,000",
        &one(tenfold / usual),
        "x",
        format_args!("{:.0} MB", tenfold / 1e6),
    );
}

fn one(value: f64) -> Samples {
    [value].into_iter().collect()
}

fn allocations(service: &impl Contender, path: &str) -> f64 {
    call_now(service, request(path, 0));
    let requests: Vec<_> = (0..1_000).map(|subject| request(path, subject)).collect();
    measure(|| requests.into_iter().for_each(|request| call_now(service, request))).count_total
        as f64
        / 1_000.0
}

/// To a request of the workload, beyond those of the bare service.
fn allocations_added(workload: Workload) -> f64 {
    fn in_a_round(service: &impl Contender, traffic: &Traffic) -> f64 {
        traffic.introduce(service);
        let count = |request| measure(|| call_now(service, request)).count_total as f64;
        (0..traffic.workload.timed_requests()).map(|n| count(traffic.request(n))).sum()
    }
    let (traffic, limiter) = (Traffic::new(workload), ours::limiter(&workload));
    let added = in_a_round(&ours::service(&limiter), &traffic) - in_a_round(&Bare, &traffic);
    ours::assert_counted(&limiter, &traffic);
    added / f64::from(workload.timed_requests())
}

fn bytes_per_subject(service: &impl Contender) -> f64 {
    let heap =
        measure(|| (0..MILLION).for_each(|subject| call_now(service, request("/", subject))));
    heap.bytes_current as f64 / f64::from(MILLION)
}
