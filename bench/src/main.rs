//! Prints rows of the results table for the sections named, or for all. `scripts/bench` runs it.
//!
//! `weir-bench memory --row N [--rounds N]` runs tower-weir alone on one row of the memory section,
//! half a million requests to a round, for a profiler.

mod sections;

use std::process::ExitCode;

use sections::{
    comparison, control, identity, leases, memory, places, redis, scale, server, throughput,
};
use weir_bench::workload::WORKLOADS;

const SECTIONS: [(&str, fn()); 17] = [
    ("memory", comparison::every_workload),
    ("traffic", comparison::variations),
    ("rules", memory::many_rules),
    ("threads", memory::two_threads),
    ("tokens", identity::repeated_token),
    ("scale", scale::tenfold),
    ("control", control::many_in_force),
    ("redis", throughput::one_server),
    ("hot", redis::hot_subject),
    ("leased", redis::leased_subject),
    ("latency", redis::one_caller),
    ("flood", redis::flood),
    ("algorithms", redis::algorithms),
    ("cluster", throughput::cluster),
    ("places", places::open_streams),
    ("server", server::under_wrk),
    // Last, since Tokio reads the time more slowly once a clock has been paused.
    ("leases", leases::fleets),
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [mode, rest @ ..] = &arguments[..]
        && mode == server::SERVE
    {
        server::serve(rest.first().map(String::as_str));
    }
    if arguments.iter().any(|argument| argument == "--row") {
        return profile(&arguments).unwrap_or_else(|| {
            eprintln!(
                "write `memory --row N [--rounds N]`, with a row from 1 to {}",
                WORKLOADS.len()
            );
            ExitCode::from(2)
        });
    }
    if let Some(unknown) =
        arguments.iter().find(|name| SECTIONS.iter().all(|(known, _)| known != name))
    {
        eprintln!(
            "there is no section {unknown:?}; there are heap, {}",
            SECTIONS.map(|(name, _)| name).join(", ")
        );
        return ExitCode::from(2);
    }
    let wanted =
        |name: &str| arguments.is_empty() || arguments.iter().any(|argument| argument == name);
    SECTIONS.iter().filter(|(name, _)| wanted(name)).for_each(|(_, run)| run());
    ExitCode::SUCCESS
}

fn profile(arguments: &[String]) -> Option<ExitCode> {
    let (row, rounds) = match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["memory", "--row", row] => (row, 20),
        ["memory", "--row", row, "--rounds", rounds] => {
            (row, rounds.parse().ok().filter(|n| *n > 0)?)
        }
        _ => return None,
    };
    comparison::profile(*WORKLOADS.get(row.parse::<usize>().ok()?.checked_sub(1)?)?, rounds);
    Some(ExitCode::SUCCESS)
}
