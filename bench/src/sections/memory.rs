//! The time that a layer adds to a request, with counters in memory.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use axum::body::Body;
use http::{HeaderName, HeaderValue, Request};
use metrics_exporter_prometheus::PrometheusBuilder;
use weir_bench::report::{Samples, Target, interleave, row};
use weir_bench::services::{
    Bare, Contender, SUBJECTS, call_now, governor, governor_with_headers, limiter, one_rule,
    request, weir,
};

const ROUNDS: usize = 41;

/// Requests a minute, which no subject reaches.
const ROOMY: u32 = 5_000;

/// Nanoseconds a request. Requests are made a few at a time, outside the timing, so that they are
/// as fresh in the cache as a server's would be.
pub fn time(service: &impl Contender, count: u32, make: impl Fn(u32) -> Request<Body>) -> f64 {
    let (mut spent, mut requests) = (Duration::ZERO, Vec::new());
    for first in (0..count).step_by(50) {
        requests.extend((first..count.min(first + 50)).map(&make));
        let started = Instant::now();
        requests.drain(..).for_each(|request| call_now(service, request));
        spent += started.elapsed();
    }
    spent.as_nanos() as f64 / f64::from(count)
}

fn time_subjects(service: &impl Contender) -> f64 {
    time(service, 5 * SUBJECTS, |n| request("/search", n % SUBJECTS))
}

fn compare(work: &str, ours: &Samples, theirs: &Samples, target: Target) {
    let detail = format!("{:.0} ns against {:.0} ns", ours.median(), theirs.median());
    row(work, &ours.over(theirs), "x tower_governor", target, detail);
}

pub fn added_time() {
    let [plain, legacy, both, measured] = ["", "legacy", "ietf, legacy", ""]
        .map(|headers| weir(limiter(&one_rule(headers, &format!("{ROOMY}/minute")))));
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || call_now(&measured, request("/", 0)));
    let (governor, governor_with_headers) = (governor(), governor_with_headers(ROOMY));
    let [bare, added @ ..] = interleave(
        ROUNDS,
        [
            &mut || time_subjects(&Bare),
            &mut || time_subjects(&governor),
            &mut || time_subjects(&governor_with_headers),
            &mut || time_subjects(&plain),
            &mut || time_subjects(&legacy),
            &mut || time_subjects(&both),
            &mut || time_subjects(&measured),
        ],
    )
    .map(Samples::from_iter);
    let [governor, governor_with_headers, plain, legacy, both, measured] =
        added.map(|total| total.less(&bare));
    compare("Memory, one rule, no headers: time added", &plain, &governor, Target::AtMost(1.0));
    compare("The same with a Prometheus recorder", &measured, &governor, Target::None);
    compare(
        "With `legacy` headers, against its headers",
        &legacy,
        &governor_with_headers,
        Target::AtMost(0.8),
    );
    compare("With both families, against its headers", &both, &governor_with_headers, Target::None);
}

/// From 10,000 on, a number in a header is no longer taken from a table.
pub fn large_limit() {
    let ours = weir(limiter(&one_rule("legacy", "1000000/minute")));
    let governor = governor_with_headers(1_000_000);
    let [bare, ours, governor] = interleave(
        ROUNDS,
        [&mut || time_subjects(&Bare), &mut || time_subjects(&ours), &mut || {
            time_subjects(&governor)
        }],
    )
    .map(Samples::from_iter);
    compare(
        "The `legacy` row with a limit of a million, not 5,000",
        &ours.less(&bare),
        &governor.less(&bare),
        Target::None,
    );
}

/// The first row again, under other traffic.
pub fn other_traffic() {
    for (work, subjects, more_headers) in [
        ("The first row with 100 subjects", 100, 0),
        ("The first row with a million subjects", 1_000_000, 0),
        ("The first row with 16 request headers, not 2", SUBJECTS, 14),
    ] {
        let make = |n: u32| {
            let mut request = request("/search", n % subjects);
            for header in 0..more_headers {
                let name = HeaderName::try_from(format!("x-extra-{header}")).expect("a valid name");
                request.headers_mut().insert(name, HeaderValue::from_static("1"));
            }
            request
        };
        let (ours, governor) = (weir(limiter(&one_rule("", "1000000000/hour"))), governor());
        let count = subjects.max(5 * SUBJECTS);
        let [bare, ours, governor] = interleave(
            11,
            [&mut || time(&Bare, count, make), &mut || time(&ours, count, make), &mut || {
                time(&governor, count, make)
            }],
        )
        .map(Samples::from_iter);
        compare(work, &ours.less(&bare), &governor.less(&bare), Target::None);
    }
}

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
    row(
        "1,000 rules against 10, all in use",
        &many.over(&few),
        "x the time",
        Target::AtMost(1.3),
        detail,
    );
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
    compare(
        "Two threads on one subject: time added",
        &ours.less(&bare),
        &governor.less(&bare),
        Target::None,
    );
}
