//! Sends entries through the limiter (`request`, `player`) and counts what comes of them
//! (`tally`, `ledger`, `timeline`, `balancers`).

mod balancers;
mod ledger;
mod player;
mod request;
mod tally;
mod timeline;

use std::net::IpAddr;

use foldhash::HashSet;
use http::{Method, StatusCode};
use indicatif::HumanCount;
use tower_weir::Policy;
use tower_weir::store::{FakeClock, Timestamp};

pub(super) use self::balancers::Suspicion;
pub(super) use self::ledger::Ledger;
use self::player::Player;
use self::tally::Verdict;
pub(super) use self::tally::{Counts, Tally};
pub(super) use self::timeline::Timeline;
use super::log::{Entry, Fact, WantedParts, Writer};

/// So many entries fit well into the nearest cache.
const FETCHED_AT_ONCE: usize = 32;

/// What every policy of a replay is played with.
#[derive(Clone, Copy)]
pub(super) struct Setup<'a> {
    pub(super) parts: &'a WantedParts,
    pub(super) proxy: Option<IpAddr>,
    pub(super) capacity: usize,
}

pub(super) struct Replay<'a> {
    clock: FakeClock,
    player: Player<'a>,
    baseline: Option<Player<'a>>,
    results: Results,
}

/// All that a replay found.
pub(super) struct Results {
    pub(super) traffic: Traffic,
    pub(super) timeline: Timeline,
    pub(super) tally: Tally,
    pub(super) comparison: Option<Comparison>,
}

/// The baseline's results, and the requests on which the two policies differ.
pub(super) struct Comparison {
    pub(super) tally: Tally,
    /// By the rules of the policy.
    pub(super) newly_denied: Ledger,
    /// By the rules of the baseline.
    pub(super) newly_admitted: Ledger,
}

/// What the log holds, whatever the policy.
#[derive(Default)]
pub(super) struct Traffic {
    pub(super) requests: u64,
    /// The first and last times.
    pub(super) span: Option<(u64, u64)>,
    pub(super) late: u64,
    /// In microseconds.
    pub(super) latest_by: u64,
    pub(super) has_fractions: bool,
    pub(super) without_address: u64,
    pub(super) without_status: u64,
    pub(super) logged_429: u64,
    pub(super) preflights: u64,
    pub(super) answered_by_proxy: u64,
    pub(super) writers: Vec<Writer>,
    pub(super) facts: HashSet<Fact>,
}

impl<'a> Replay<'a> {
    pub(super) fn new(
        policy: &Policy,
        baseline: Option<&Policy>,
        setup: Setup<'a>,
    ) -> anyhow::Result<Self> {
        let clock = FakeClock::new();
        let player = Player::new(policy, setup, &clock)?;
        let baseline = baseline.map(|policy| Player::new(policy, setup, &clock)).transpose()?;
        let comparison = baseline.as_ref().map(|baseline| Comparison {
            tally: Tally::new(baseline, setup.proxy),
            newly_denied: Ledger::default(),
            newly_admitted: Ledger::default(),
        });
        let (traffic, timeline) = (Traffic::default(), Timeline::new(policy.rules().len()));
        let results =
            Results { traffic, timeline, tally: Tally::new(&player, setup.proxy), comparison };
        Ok(Self { clock, player, baseline, results })
    }

    pub(super) async fn play(&mut self, entries: &[Entry]) {
        let Results { traffic, timeline, tally, comparison } = &mut self.results;
        for entry in entries.chunks(FETCHED_AT_ONCE).flat_map(fetch) {
            let now = traffic.add(entry);
            self.clock.set(Timestamp::from_micros(now));
            let bucket = timeline.at(now);
            bucket.requests += 1;

            self.player.play(entry).await;
            tally.was_full |= self.player.is_full();
            let decision = self.player.decision();
            let verdict = tally.add(decision, entry, now, |rule| bucket.by_rule[rule] += 1);

            let Some((baseline, comparison)) = self.baseline.as_mut().zip(comparison.as_mut())
            else {
                continue;
            };
            baseline.play(entry).await;
            let before = comparison.tally.add(baseline.decision(), entry, now, |_| {});
            comparison.tally.was_full |= baseline.is_full();
            bucket.baseline_denied += u64::from(matches!(before, Verdict::Denied { .. }));
            match (before, verdict) {
                (Verdict::Admitted, Verdict::Denied { rule, subject }) => {
                    comparison.newly_denied.add(rule, subject, entry, now)
                }
                (Verdict::Denied { rule, subject }, Verdict::Admitted) => {
                    comparison.newly_admitted.add(rule, subject, entry, now)
                }
                _ => {}
            }
        }
    }

    /// For the progress line.
    pub(super) fn summary(&self) -> String {
        let Results { traffic, tally, .. } = &self.results;
        format!(
            "{} requests, {} denied",
            HumanCount(traffic.requests),
            HumanCount(tally.counts.denied)
        )
    }

    pub(super) fn finish(self) -> Results {
        self.results
    }
}

/// Entries lie in the cache of the core that read them. Fetching several at once takes little
/// longer than fetching one.
fn fetch(entries: &[Entry]) -> &[Entry] {
    for entry in entries {
        let path = entry.uri.path().bytes().next_back();
        let fact = entry.facts.first().and_then(|(_, value)| value.bytes().next());
        std::hint::black_box((entry.time, entry.status, entry.forwarded_for.is_some(), path, fact));
    }
    entries
}

impl Traffic {
    /// Returns the time at which to play the entry. It never goes back: the store frees expired
    /// counters in its own time, so what an earlier moment would find there is down to chance.
    fn add(&mut self, entry: &Entry) -> u64 {
        let (_, now) = self.span.get_or_insert((entry.time, entry.time));
        self.late += u64::from(entry.time < *now);
        *now = entry.time.max(*now);
        self.latest_by = self.latest_by.max(*now - entry.time);

        self.requests += 1;
        self.has_fractions |= !entry.time.is_multiple_of(1_000_000);
        self.without_address += u64::from(request::peer(entry).is_none());
        self.without_status += u64::from(entry.status.is_none());
        self.logged_429 += u64::from(entry.status == Some(StatusCode::TOO_MANY_REQUESTS));
        self.preflights += u64::from(entry.method == Method::OPTIONS);
        self.answered_by_proxy += u64::from(entry.was_answered_by_proxy);
        if !self.writers.contains(&entry.writer) {
            self.writers.push(entry.writer);
        }
        self.facts.extend(entry.facts.iter().map(|(fact, _)| *fact));
        *now
    }
}
