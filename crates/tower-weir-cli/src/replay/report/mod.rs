//! What a replay found. This is its JSON form, from which the text and the page are made too.

mod addresses;
mod chart;
mod html;
mod notes;
mod text;
mod words;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use self::notes::Note;
use super::log::{Reading, Sample, WantedParts};
use super::play::{self, Counts, Ledger, Results, Tally};
use super::printable::printable;

/// The files that the report is of.
pub(super) struct Sources<'a> {
    pub(super) policy: &'a Path,
    pub(super) baseline: Option<&'a Path>,
    pub(super) logs: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Report {
    logs: Vec<String>,
    from: Option<Time>,
    to: Option<Time>,
    requests: u64,
    unreadable: u64,
    skipped: u64,
    late: u64,
    #[serde(flatten)]
    outcome: Outcome,
    denials: Group,
    shadow_denials: Group,
    baseline: Option<Outcome>,
    newly_denied: Option<Group>,
    newly_admitted: Option<Group>,
    notes: Vec<Note>,
    unreadable_samples: Vec<Sample>,
    timeline: Timeline,
}

/// What one policy did.
#[derive(Serialize)]
struct Outcome {
    policy: String,
    #[serde(flatten)]
    counts: Counts,
    rules: Vec<RuleRow>,
}

#[derive(Serialize)]
struct RuleRow {
    rule: String,
    shadow: bool,
    /// It has a `match`.
    replayed: bool,
    requests: u64,
    denied: u64,
    identity_missing: u64,
    subjects: u64,
}

/// Some requests, and whose they were.
#[derive(Serialize)]
struct Group {
    requests: u64,
    subjects: u64,
    /// If not, `subjects` and the counts in `top` are lower bounds.
    exact: bool,
    top: Vec<SubjectRow>,
}

#[derive(Serialize)]
struct SubjectRow {
    subject: String,
    rule: String,
    requests: u64,
    first: Time,
    last: Time,
    example: String,
}

#[derive(Serialize)]
struct Timeline {
    step_seconds: u64,
    points: Vec<Point>,
}

#[derive(Serialize)]
struct Point {
    time: Time,
    requests: u64,
    denied: u64,
    baseline_denied: Option<u64>,
    /// Shadow rules are here too, though not in `denied`.
    by_rule: BTreeMap<String, u64>,
}

#[derive(Clone, Copy)]
struct Time(Timestamp);

impl Report {
    pub(super) fn new(
        sources: Sources<'_>,
        results: Results,
        reading: Reading,
        parts: &WantedParts,
        top: usize,
    ) -> Self {
        let notes = notes::of(&results, &reading, parts);
        let Results { traffic, timeline, tally, comparison } = results;
        let comparison = comparison.as_ref();
        Self {
            logs: sources.logs,
            from: traffic.span.map(|(first, _)| Time::from_micros(first)),
            to: traffic.span.map(|(_, last)| Time::from_micros(last)),
            requests: traffic.requests,
            unreadable: reading.unreadable,
            skipped: reading.skipped,
            late: traffic.late,
            outcome: Outcome::new(sources.policy, &tally),
            denials: Group::new(&tally.denied, &tally, top),
            shadow_denials: Group {
                // The ledger counts a request once for each shadow rule that is against it.
                requests: tally.counts.shadow_denied,
                ..Group::new(&tally.shadow_denied, &tally, top)
            },
            baseline: sources
                .baseline
                .zip(comparison)
                .map(|(path, old)| Outcome::new(path, &old.tally)),
            newly_denied: comparison.map(|old| Group::new(&old.newly_denied, &tally, top)),
            newly_admitted: comparison.map(|old| Group::new(&old.newly_admitted, &old.tally, top)),
            notes,
            unreadable_samples: reading.samples,
            timeline: Timeline::new(&timeline, &tally, comparison.is_some()),
        }
    }

    /// Whether the logs had something in them, but no request.
    pub(super) fn is_of_nothing_readable(&self) -> bool {
        self.requests == 0
            && (self.unreadable + self.skipped > 0 || self.notes.iter().any(Note::is_of_damage))
    }

    /// The lists of subjects that have rows, each with its title and the name of what it counts.
    fn groups(&self) -> impl Iterator<Item = (&'static str, &'static str, &Group)> {
        [
            ("Newly denied", "denied", self.newly_denied.as_ref()),
            ("Newly admitted", "admitted", self.newly_admitted.as_ref()),
            ("Top subjects", "denied", Some(&self.denials)),
            ("Top subjects of shadow rules", "would deny", Some(&self.shadow_denials)),
        ]
        .into_iter()
        .filter_map(|(title, counted, group)| Some((title, counted, group?)))
        .filter(|(.., group)| !group.top.is_empty())
    }

    /// The rules that only the baseline has.
    fn removed_rules(&self) -> impl Iterator<Item = &RuleRow> {
        let old = self.baseline.iter().flat_map(|baseline| &baseline.rules);
        old.filter(|old| self.outcome.rule(&old.rule).is_none())
    }
}

impl Outcome {
    fn new(path: &Path, tally: &Tally) -> Self {
        let rules = tally.rules.iter().enumerate().map(|(position, rule)| {
            let ledger = if rule.rule.is_shadow() { &tally.shadow_denied } else { &tally.denied };
            RuleRow {
                rule: rule.rule.name().to_owned(),
                shadow: rule.rule.is_shadow(),
                replayed: rule.rule.has_match(),
                requests: rule.requests,
                denied: rule.denied,
                identity_missing: rule.identity_missing,
                subjects: ledger.subjects_of(position) as u64,
            }
        });
        let policy = printable(path.as_os_str().as_encoded_bytes(), usize::MAX);
        Self { policy, counts: tally.counts, rules: rules.collect() }
    }

    fn rule(&self, name: &str) -> Option<&RuleRow> {
        self.rules.iter().find(|row| row.rule.eq_ignore_ascii_case(name))
    }
}

impl Group {
    fn new(ledger: &Ledger, tally: &Tally, top: usize) -> Self {
        let mut rows: Vec<_> = ledger.rows().collect();
        let subjects = rows.iter().map(|(_, subject, _)| subject).collect::<HashSet<_>>().len();
        rows.sort_unstable_by_key(|(rule, subject, row)| (Reverse(row.requests), *rule, *subject));
        let top = rows.into_iter().take(top).map(|(rule, subject, row)| SubjectRow {
            subject: printable(subject.as_bytes(), usize::MAX),
            rule: tally.rules[rule].rule.name().to_owned(),
            requests: row.requests,
            first: Time::from_micros(row.first),
            last: Time::from_micros(row.last),
            example: row.example.clone(),
        });
        Self {
            requests: ledger.requests,
            subjects: subjects as u64,
            exact: !ledger.has_forgotten,
            top: top.collect(),
        }
    }
}

impl Timeline {
    fn new(timeline: &play::Timeline, tally: &Tally, has_baseline: bool) -> Self {
        let points = timeline.buckets.iter().map(|bucket| {
            let denials =
                || tally.rules.iter().zip(&bucket.by_rule).filter(|(_, count)| **count > 0);
            Point {
                time: Time::from_micros(bucket.start * 1_000_000),
                requests: bucket.requests,
                denied: denials()
                    .filter(|(rule, _)| !rule.rule.is_shadow())
                    .map(|(_, count)| count)
                    .sum(),
                baseline_denied: has_baseline.then_some(bucket.baseline_denied),
                by_rule: denials()
                    .map(|(rule, count)| (rule.rule.name().to_owned(), *count))
                    .collect(),
            }
        });
        Self { step_seconds: timeline.step, points: points.collect() }
    }
}

impl Time {
    fn from_micros(micros: u64) -> Self {
        let time =
            i64::try_from(micros).ok().and_then(|micros| Timestamp::from_microsecond(micros).ok());
        Self(time.unwrap_or_default())
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
