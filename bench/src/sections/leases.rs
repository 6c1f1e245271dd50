//! Fleets of processes on one leased limit, simulated. The figures are counts, and do not depend on
//! the machine.

#[path = "../../../tests/tests/redis/leases/distant.rs"]
mod distant;
#[path = "../../../tests/tests/redis/leases/simulation.rs"]
mod simulation;

use simulation::{Fleet, Spread};

const LIMIT: u64 = 1_000_000;

pub fn fleets() {
    for processes in [10, 100, 1_000] {
        for spread in [Spread::Even, Spread::Skewed, Spread::Shifting] {
            let found = [LIMIT / 2, LIMIT, LIMIT * 3 / 2].map(|requests_a_second| {
                Fleet { processes, spread, limit: LIMIT, requests_a_second, seconds: 4, seed: 1 }
                    .simulate()
            });
            let over: u64 = found.iter().map(|it| it.over_the_limit).sum();
            let percent = |units: u64| format!("{:.2}%", 100.0 * units as f64 / LIMIT as f64);
            let early = found.each_ref().map(|it| percent(it.refused_too_early)).join(", ");
            let calls = found.each_ref().map(|it| it.calls_a_second.to_string()).join(", ");
            println!(
                "| Leases, {processes} processes, {} demand of 50%, 100% and 150% of the limit \
                 | {over} over the limit | refused too early {early}; calls a second {calls} |",
                format!("{spread:?}").to_lowercase()
            );
        }
    }
}
