//! Seeded random requests that are admitted on an estimate, settled and dropped, checked against
//! the model of each algorithm and a plain set of places.

use std::collections::HashSet;
use std::time::Duration;

use fastrand::Rng;

use super::model::Counter;
use super::probe::{ALGORITHMS, Probe, apply, limit};
use super::timed::time;
use crate::{Action, Clock, Entry, FakeClock, Limit, Place, Scope, Store, Timestamp};

const STEPS: u64 = 150;
/// The whole run is shorter than a lease.
const LONGEST_STEP: u64 = 9_000_000 / STEPS * 4;

/// One rule: a limit in flight, then its rates.
struct Rule {
    probe: Probe,
    places: HashSet<Place>,
    counters: [Counter; 2],
}

#[derive(Clone, Copy)]
struct Request {
    place: Place,
    rules: usize,
    estimate: u64,
    charged_at: Timestamp,
}

impl Rule {
    fn new(rng: &mut Rng, probe: &Probe, name: &str) -> Self {
        let places = Limit::in_flight(rng.u64(1..=6)).expect("a limit");
        let rates = ["second", "3s"].map(|period| {
            limit(&format!("{}/{period}", rng.u64(10..60)), ALGORITHMS[rng.usize(..4)])
        });
        let limits = [places].into_iter().chain(rates).collect();
        let probe = Probe { scope: Scope::new("weir", name), limits, ..probe.clone() };
        Self { probe, places: HashSet::new(), counters: Default::default() }
    }

    fn rates(&self) -> impl Iterator<Item = (&Limit, &Counter)> {
        self.probe.limits[1..].iter().zip(&self.counters)
    }

    fn fits(&self, now: u64, cost: u64) -> bool {
        (self.places.len() as u64) < self.probe.limits[0].amount()
            && self.rates().all(|(limit, counter)| counter.fits(limit, now, cost))
    }

    fn usage(&self, now: u64) -> Vec<u64> {
        let rates = self.rates().map(|(limit, counter)| counter.used(limit, now));
        [self.places.len() as u64].into_iter().chain(rates).collect()
    }

    /// A charge must fit.
    fn apply(&mut self, action: Action, request: &Request, now: u64, cost: u64) {
        for (limit, counter) in self.probe.limits[1..].iter().zip(&mut self.counters) {
            match action {
                Action::Charge | Action::Record => counter.charge(limit, now, cost),
                Action::Refund => counter.refund(limit, now, cost, Some(request.charged_at.0)),
                Action::Clear | Action::Reset => *counter = Counter::default(),
                _ => {}
            }
        }
        match action {
            Action::Charge => _ = self.places.insert(request.place),
            Action::Release => _ = self.places.remove(&request.place),
            Action::Reset => self.places.clear(),
            _ => {}
        }
    }
}

pub(super) async fn check(store: &dyn Store, clock: &FakeClock) {
    for seed in 0..24 {
        clock.set(time("2027-06-01T10:00:00Z"));
        usage_is_the_models(store, clock, seed).await;
    }
}

async fn usage_is_the_models(store: &dyn Store, clock: &FakeClock, seed: u64) {
    let (rng, subject) = (&mut Rng::with_seed(seed), Probe::new(limit("1/day", ALGORITHMS[0])));
    let mut rules = ["one", "other"].map(|name| Rule::new(rng, &subject, name));
    // Dropped requests stay listed, so that some are settled late and released twice.
    let mut admitted: Vec<Request> = Vec::new();
    for step in 0..STEPS {
        if step % 4 == 0 {
            clock.advance(Duration::from_micros(rng.u64(..LONGEST_STEP)));
        }
        let (now, estimate) = (clock.now(), rng.u64(..10));
        let new =
            Request { place: Place::new(), rules: rng.usize(1..=2), estimate, charged_at: now };
        let open = admitted.iter().filter(|request| rules[0].places.contains(&request.place));
        let open = rng.choice(open.copied().collect::<Vec<_>>());
        let old =
            open.filter(|_| rng.u8(..4) > 0).or(rng.choice(&admitted).copied()).unwrap_or(new);
        let (action, request, cost) = match rng.u8(..60) {
            0..=25 => (Action::Charge, new, estimate),
            26..=33 => (Action::Refund, old, rng.u64(..=old.estimate)),
            34..=39 => (Action::Record, old, rng.u64(..20)),
            40..=57 => (Action::Release, old, 1),
            58 => (Action::Clear, old, 1),
            _ => (Action::Reset, old, 1),
        };

        let context = format!("seed {seed}, step {step}: {action:?} {cost}");
        let met = &mut rules[..request.rules];
        let fits = met.iter().all(|rule| rule.fits(now.0, cost));
        let entries: Vec<Entry<'_>> = (met.iter().map(|rule| rule.probe.entry()))
            .map(|entry| entry.with_cost(cost).with_place(Some(request.place)))
            .map(|entry| entry.with_charged_at(Some(request.charged_at)))
            .collect();
        let outcome = apply(store, action, &entries).await;
        if action == Action::Charge {
            assert_eq!(outcome.is_admitted(), fits, "{context}");
            admitted.extend(fits.then_some(request));
        }
        if action != Action::Charge || fits {
            met.iter_mut().for_each(|rule| rule.apply(action, &request, now.0, cost));
        }

        let all = rules.each_ref().map(|rule| rule.probe.entry());
        for told in [outcome, apply(store, Action::Peek, &all).await] {
            for (rule, verdict) in rules.iter().zip(told.verdicts()) {
                let usage: Vec<_> = verdict.usages().iter().map(|usage| usage.used()).collect();
                assert_eq!(usage, rule.usage(now.0), "{context}");
            }
        }
    }
    apply(store, Action::Reset, &rules.each_ref().map(|rule| rule.probe.entry())).await;
}
