//! The simulation, at a size that is quick.

use super::simulation::{Findings, Fleet, Spread};

const LIMIT: u64 = 10_000;

fn simulate(processes: usize, spread: Spread, requests_a_second: u64) -> Findings {
    let fleet = Fleet { processes, spread, limit: LIMIT, requests_a_second, seconds: 2, seed: 7 };
    let found = fleet.simulate();
    assert_eq!(found.over_the_limit, 0, "{fleet:?}");
    assert!(found.refused_too_early < LIMIT / 100, "{fleet:?}: {found:?}");
    found
}

#[test]
fn ten_processes_keep_to_the_limit_with_few_calls() {
    let found = simulate(10, Spread::Even, LIMIT * 3 / 2);
    assert!(found.calls_a_second < LIMIT / 5, "{found:?}");
}

#[test]
fn a_hundred_use_nearly_all_of_the_limit_however_demand_falls() {
    for spread in [Spread::Even, Spread::Skewed, Spread::Shifting] {
        let found = simulate(100, spread, LIMIT);
        assert!(found.calls_a_second < LIMIT * 2 / 3, "{spread:?}: {found:?}");
    }
}

#[test]
fn a_thousand_keep_to_the_limit() {
    simulate(1_000, Spread::Shifting, LIMIT * 3 / 2);
}
