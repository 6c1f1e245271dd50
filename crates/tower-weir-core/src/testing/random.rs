//! Seeded random operations, checked against the model and against each algorithm's bound.

use std::collections::HashMap;
use std::time::Duration;

use fastrand::Rng;

use super::model::{Counter, calendar_end};
use super::probe::{ALGORITHMS, Probe, apply, limit, verdict};
use super::timed::time;
use crate::{Action, Algorithm, Clock, Entry, FakeClock, Limit, Period, Scope, Store, Timestamp};

const PERIODS: [&str; 6] = ["second", "7s", "minute", "hour", "day", "month"];
/// While the clock is no further than this behind a state's last write, its time stands still.
const SMALL_LAG: u64 = 3_600_000_000;

pub(super) async fn check(store: &dyn Store, clock: &FakeClock) {
    for seed in 0..40 {
        clock.set(time("2027-12-30T23:58:00Z"));
        decisions_are_the_models(store, clock, seed).await;
        the_bound_holds_and_waits_are_true(store, clock, seed).await;
    }
}

fn random_limit(rng: &mut Rng, period: &str, algorithm: Algorithm, scale: u64) -> Limit {
    let amount = rng.u64(1..=12 * scale);
    let limit = limit(&format!("{amount}/{period}"), algorithm);
    match limit.algorithm() {
        Algorithm::TokenBucket if rng.bool() => {
            limit.with_burst(rng.u64(1..=3 * amount)).expect("a burst")
        }
        _ => limit,
    }
}

fn random_step(rng: &mut Rng, period: Period) -> Duration {
    let span = period.duration().as_secs() * 1_000_000;
    Duration::from_micros(match rng.u8(..20) {
        0..=7 => 0,
        8..=16 => rng.u64(..span / 10),
        17 | 18 => rng.u64(..span),
        _ => span,
    })
}

async fn decisions_are_the_models(store: &dyn Store, clock: &FakeClock, seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let scale = [1, 1, 83_333, 25_000_000_000][rng.usize(..4)];
    let first = rng.usize(..PERIODS.len() - 1);
    let limits = |rng: &mut Rng| -> Vec<Limit> {
        let skip = rng.usize(..4);
        let periods =
            PERIODS[first..first + 2].iter().enumerate().filter(|(index, _)| *index != skip);
        let draw = |(_, period): (usize, &&str)| {
            let algorithm = ALGORITHMS[rng.usize(..4)];
            random_limit(rng, period, algorithm, scale)
        };
        periods.map(draw).collect()
    };
    // One subject under two rules: every store can decide that in one step.
    let one = Probe { limits: limits(rng), ..Probe::new(limit("1/minute", Algorithm::Fixed)) };
    let mut probes =
        [Probe { scope: Scope::new("weir", "other"), limits: limits(rng), ..one.clone() }, one];
    let mut model: HashMap<(usize, Period), Counter> = HashMap::new();
    let mut charge_times = vec![clock.now()];
    let mut last_writes: [Option<u64>; 2] = [None; 2];
    let mut earliest = 0;

    for step in 0..150 {
        let period = probes[rng.usize(..2)].limits[0].period();
        let before = clock.now().as_micros();
        earliest = earliest.max(before - SMALL_LAG);
        // A store may forget a state that has run out, or not yet, so there is no going back to it.
        for (rule, last_write) in last_writes.iter_mut().enumerate() {
            let Some(time) = last_write.map(|written| written.max(before)) else { continue };
            if model.iter().all(|((own, _), counter)| *own != rule || counter.has_run_out(time)) {
                (earliest, *last_write) = (earliest.max(time), None);
            }
        }
        let length = random_step(rng, period).as_micros() as u64;
        let now = earliest.max(if rng.u8(..4) == 0 { before - length } else { before + length });
        clock.set(Timestamp::from_micros(now));
        let times = last_writes.map(|written| written.map_or(now, |written| written.max(now)));
        if rng.u8(..15) == 0 {
            probes[rng.usize(..2)].limits = limits(rng);
        }
        let cost = rng.u64(..=3 * scale);
        let action = match rng.u8(..40) {
            0..=25 => Action::Charge,
            26..=29 => Action::Peek,
            30..=32 => Action::Record,
            33..=38 => Action::Refund,
            _ => Action::Reset,
        };
        let charged_at =
            rng.choice(charge_times.iter().rev().take(4)).copied().filter(|_| rng.bool());
        let probes = &probes[..rng.usize(1..=2)];
        let entries: Vec<Entry<'_>> = probes
            .iter()
            .map(|probe| probe.entry().with_cost(cost).with_charged_at(charged_at))
            .collect();
        let outcome = apply(store, action, &entries).await;

        let limits = || {
            probes.iter().enumerate().flat_map(|(rule, p)| p.limits.iter().map(move |l| (rule, l)))
        };
        let admitted = limits().all(|(rule, l)| {
            model.entry((rule, l.period())).or_default().fits(l, times[rule], cost)
        });
        if action == Action::Reset {
            model.retain(|(rule, _), _| *rule >= probes.len());
            last_writes[..probes.len()].fill(None);
        }
        let usages = outcome.verdicts().iter().flat_map(|verdict| verdict.usages());
        for ((rule, limit), usage) in limits().zip(usages) {
            let context = format!("seed {seed}, step {step}: {action:?} {cost} under {limit:?}");
            let (counter, now) = (model.entry((rule, limit.period())).or_default(), times[rule]);
            if matches!(action, Action::Charge | Action::Peek) {
                assert_eq!(outcome.is_admitted(), admitted, "{context}");
                let retry_at = usage.retry_at().map(Timestamp::as_micros);
                assert_eq!(retry_at, counter.retry_at(limit, now, cost), "{context}");
            }
            if action == Action::Record || action == Action::Charge && admitted {
                counter.charge(limit, now, cost);
                charge_times.push(Timestamp::from_micros(now));
                if cost > 0 {
                    last_writes[rule] = Some(now);
                }
            } else if action == Action::Refund && counter.used(limit, now) > 0 {
                last_writes[rule] = Some(now);
                counter.refund(limit, now, cost, charged_at.map(Timestamp::as_micros));
            }
            assert_eq!(usage.used(), counter.used(limit, now), "{context}");
        }
    }
}

async fn the_bound_holds_and_waits_are_true(store: &dyn Store, clock: &FakeClock, seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    // In turn, so that every period meets every algorithm.
    let (round, period) = (seed as usize / PERIODS.len(), PERIODS[seed as usize % PERIODS.len()]);
    let limit = random_limit(rng, period, ALGORITHMS[round % ALGORITHMS.len()], 1);
    let probe = Probe::new(limit);
    let mut admitted: Vec<(u64, u64)> = Vec::new();
    for _ in 0..60 {
        clock.advance(random_step(rng, limit.period()) / 4);
        let entry = probe.entry().with_cost(rng.u64(1..=limit.capacity().min(3)));
        if let Some(retry_at) = verdict(store, Action::Charge, entry).await.usages()[0].retry_at() {
            clock.set(Timestamp::from_micros(retry_at.as_micros() - 1));
            assert!(
                !verdict(store, Action::Charge, entry).await.fits(),
                "seed {seed}: a wait too long"
            );
            clock.set(retry_at);
            assert!(
                verdict(store, Action::Charge, entry).await.fits(),
                "seed {seed}: a wait too short"
            );
        }
        admitted.push((clock.now().as_micros(), entry.cost()));
    }

    let span = limit.period().duration().as_secs() * 1_000_000;
    let mut window_start = None;
    for (first, &(start, _)) in admitted.iter().enumerate() {
        if window_start.is_none_or(|opened| start >= opened + span) {
            window_start = Some(start);
        }
        let mut units = 0;
        for &(end, cost) in &admitted[first..] {
            units += cost;
            let most = match limit.algorithm() {
                Algorithm::Fixed if window_start.is_some_and(|opened| end < opened + span) => {
                    limit.amount()
                }
                Algorithm::Calendar if end < calendar_end(&limit, start) => limit.amount(),
                Algorithm::Sliding if end - start < span => limit.amount(),
                Algorithm::TokenBucket => limit.capacity() + (end - start) * limit.amount() / span,
                _ => break,
            };
            assert!(units <= most, "seed {seed}: {units} units passed {limit:?}");
        }
    }
}
