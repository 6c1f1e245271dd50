//! Counters in memory, under many rules and on two threads.

use std::sync::Barrier;

use weir_bench::report::{Samples, interleave, row};
use weir_bench::services::{
    Bare, Contender, SUBJECTS, governor, limiter, one_rule, request, time, weir,
};

const ROUNDS: usize = 41;

/// Requests a minute, which no subject reaches.
const ROOMY: u32 = 5_000;

pub fn many_rules() {
    // Requests go to every rule, and to as many counters in both policies.
    let [mut few, mut many] = [10, 1_000].map(|rules| {
        let rule = |n| {
            format!("- {{name: r{n}, match: 'GET /api/r{n:03}/{{id}}', key: ip, limit: {ROOMY}/minute}}\n")
        };
        let service =
            weir(limiter(&format!("rules:\n{}", (0..rules).map(rule).collect::<String>())));
        move || {
            time(&service, 5 * SUBJECTS, |n| {
                request(&format!("/api/r{:03}/7", n % rules), n % SUBJECTS)
            })
        }
    });
    let [few, many] = interleave(ROUNDS, [&mut few, &mut many]).map(Samples::from_iter);
    let detail = format!("{:.0} ns against {:.0} ns", many.median(), few.median());
    row("1,000 rules against 10, all in use", &many.over(&few), "x the time", detail);
}

pub fn two_threads() {
    fn together(service: &(impl Contender + Sync)) -> f64 {
        let start = Barrier::new(2);
        let run = || {
            start.wait();
            time(service, 100_000, |_| request("/search", 0))
        };
        std::thread::scope(|threads| {
            let other = threads.spawn(run);
            run().midpoint(other.join().expect("no panic"))
        })
    }
    let (ours, governor) = (weir(limiter(&one_rule("", "1000000000/minute"))), governor());
    let [bare, ours, governor] = interleave(
        21,
        [&mut || together(&Bare), &mut || together(&ours), &mut || together(&governor)],
    )
    .map(Samples::from_iter);
    let (ours, governor) = (ours.less(&bare), governor.less(&bare));
    let detail = format!("{:.0} ns against {:.0} ns", ours.median(), governor.median());
    row(
        "Two threads on one subject: time added",
        &ours.over(&governor),
        "x tower_governor",
        detail,
    );
}
