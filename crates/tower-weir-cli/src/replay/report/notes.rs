//! What the logs could not show, and so where the figures may differ from live traffic.

use serde::Serialize;
use tower_weir::policy::{KeyPart, Rule};

use super::addresses::{how_to_log_addresses, of_balancer};
use super::words::{counted, duration};
use crate::replay::log::{Fact, Reading, WantedParts};
use crate::replay::play::{Results, Tally, Traffic};

#[derive(Serialize)]
pub(super) struct Note {
    kind: Kind,
    pub(super) message: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    DamagedFile,
    LateLines,
    NoTimeZone,
    NoAddress,
    BalancerAsCaller,
    SeveralWriters,
    AnsweredByProxy,
    NoStatus,
    #[serde(rename = "logged_429")]
    Logged429,
    Preflights,
    IdentityMissing,
    KeyNotLogged,
    ActorIsAddress,
    NoTier,
    RouteIsPattern,
    NoMatch,
    NoDurations,
    NoTrueCosts,
    NoWaits,
    WholeSeconds,
    StoreFull,
    SubjectsForgotten,
}

impl Note {
    pub(super) fn is_of_damage(&self) -> bool {
        self.kind == Kind::DamagedFile
    }
}

#[derive(Default)]
struct Notes(Vec<Note>);

pub(super) fn of(results: &Results, reading: &Reading, parts: &WantedParts) -> Vec<Note> {
    let mut notes = Notes::default();
    reading.damage.iter().for_each(|damage| notes.add(Kind::DamagedFile, damage.clone()));
    if results.traffic.requests == 0 {
        return notes.0;
    }
    notes.of_policy(&results.tally, &results.traffic, parts);

    let mut ledgers = vec![&results.tally.denied, &results.tally.shadow_denied];
    if let Some(comparison) = &results.comparison {
        let mut of_baseline = Notes::default();
        of_baseline.of_policy(&comparison.tally, &results.traffic, parts);
        of_baseline.0.retain(|note| notes.0.iter().all(|own| own.message != note.message));
        for note in of_baseline.0 {
            notes.add(note.kind, format!("Baseline: {}", note.message));
        }
        ledgers.extend([
            &comparison.tally.denied,
            &comparison.newly_denied,
            &comparison.newly_admitted,
        ]);
    }
    notes.of_traffic(&results.traffic);
    if reading.has_times_without_zone {
        let message = "Times without a zone were taken as UTC. If they are local, calendar windows \
                       end at the wrong hour.";
        notes.add(Kind::NoTimeZone, message);
    }
    if ledgers.iter().any(|ledger| ledger.has_forgotten) {
        let message = "Too many subjects were denied to keep them all. Totals are exact; counts of \
                       subjects and by subject are lower bounds.";
        notes.add(Kind::SubjectsForgotten, message);
    }
    notes.0
}

impl Notes {
    fn add(&mut self, kind: Kind, message: impl Into<String>) {
        self.0.push(Note { kind, message: message.into() });
    }

    /// Adds a note that starts with a count, unless that is zero.
    fn count(&mut self, kind: Kind, count: u64, noun: &str, rest: &str) {
        if count > 0 {
            self.add(kind, format!("{} {rest}", counted(count, noun)));
        }
    }

    /// Adds a note that ends with the rules it concerns, unless there are none.
    fn rules<'a>(&mut self, kind: Kind, message: &str, names: impl Iterator<Item = &'a str>) {
        let names: Vec<_> = names.collect();
        let list = match names.len() {
            0 => return,
            1 => format!("Rule: {}", names[0]),
            2..=8 => format!("Rules: {}", names.join(", ")),
            all => format!("Rules: {} and {} more", names[..6].join(", "), all - 6),
        };
        self.add(kind, format!("{message} {list}."));
    }

    fn of_traffic(&mut self, traffic: &Traffic) {
        let late = format!(
            "came too far out of order, and played up to {} late. Raise --reorder, or name each \
             log as a file of its own.",
            duration(traffic.latest_by.div_ceil(1_000_000))
        );
        self.count(Kind::LateLines, traffic.late, "line", &late);
        self.count(
            Kind::NoAddress,
            traffic.without_address,
            "line",
            &format!(
                "had no client address. Such requests share one counter; {}",
                how_to_log_addresses(traffic)
            ),
        );
        if traffic.writers.len() > 1 {
            let names: Vec<_> = traffic.writers.iter().map(|writer| writer.name()).collect();
            let message = format!(
                "The lines are from {}. A request that passed more than one was counted once for \
                 each; if so, replay the lines of only one.",
                names.join(" and ")
            );
            self.add(Kind::SeveralWriters, message);
        }
        self.count(
            Kind::AnsweredByProxy,
            traffic.answered_by_proxy,
            "request",
            "never reached the app, being answered by the proxy or its cache, but counted all the \
             same. To leave such lines out, filter the log.",
        );
        self.count(
            Kind::NoStatus,
            traffic.without_status,
            "line",
            "had no status, so `refund_on` and `reset_on` could not act there.",
        );
        self.count(
            Kind::Logged429,
            traffic.logged_429,
            "line",
            "had status 429 already. Callers retry and back off, so this traffic was shaped by \
             the limits of its day.",
        );
        self.count(
            Kind::Preflights,
            traffic.preflights,
            "OPTIONS request",
            "played as CORS preflight, which only floors and rules that name OPTIONS count.",
        );
    }

    fn of_policy(&mut self, tally: &Tally, traffic: &Traffic, parts: &WantedParts) {
        let rules = || tally.rules.iter();
        let is_logged = |fact| traffic.facts.contains(&fact);
        // What a `claims` object holds is not known here; it may be any part of the identity.
        let is_claimed = |fact| is_logged(fact) || is_logged(Fact::Claims);

        if let Some(suspicion) = tally.balancers.suspicion() {
            self.add(Kind::BalancerAsCaller, of_balancer(&suspicion, traffic));
        }
        let missing = format!(
            "{} lacked a part of a rule's key: refused as identity_missing, charged to no rule and \
             not counted as denied. Live requests may carry what the log does not.",
            counted(tally.counts.identity_missing, "request")
        );
        let refusing = rules().filter(|rule| rule.identity_missing > 0);
        self.rules(Kind::IdentityMissing, &missing, refusing.map(|rule| rule.rule.name()));

        let mut lacking: Vec<(KeyPart, Vec<&str>)> = Vec::new();
        for rule in rules().filter(|rule| rule.rule.has_match()) {
            for part in rule.rule.key_parts() {
                let part = if matches!(part, KeyPart::Pair(_)) { &KeyPart::User } else { part };
                let is_there = match part {
                    KeyPart::User => is_claimed(Fact::User),
                    KeyPart::Client => is_claimed(Fact::Client),
                    KeyPart::Org => is_claimed(Fact::Org),
                    KeyPart::Claim(_) => parts.fact(part).is_some_and(is_claimed),
                    _ => parts.fact(part).is_none_or(is_logged),
                };
                match lacking.iter_mut().find(|(known, _)| known == part) {
                    _ if is_there => {}
                    Some((_, names)) => names.push(rule.rule.name()),
                    None => lacking.push((part.clone(), vec![rule.rule.name()])),
                }
            }
        }
        for (part, names) in lacking {
            let message = format!(
                "No line has `{part}`, so `on_missing` decided every time. In JSON lines, name its \
                 field with --field {part}=FIELD."
            );
            self.rules(Kind::KeyNotLogged, &message, names.into_iter());
        }

        let keyed_by = |part: KeyPart| {
            let used = rules().filter(|rule| rule.requests > 0).map(|rule| &rule.rule);
            used.filter(move |rule| rule.key_parts().contains(&part)).map(|rule| rule.name())
        };
        if !is_claimed(Fact::User) && !is_claimed(Fact::Client) {
            let message = "No line names a user or client, so `actor` was always the address.";
            self.rules(Kind::ActorIsAddress, message, keyed_by(KeyPart::Actor));
        }
        if tally.used_tiers && !is_claimed(Fact::Tier) {
            let message = "No line has a tier, so everyone got the default tier. In JSON lines, \
                           name its field with --field tier=FIELD.";
            self.add(Kind::NoTier, message);
        }
        self.rules(
            Kind::RouteIsPattern,
            "A log has no route templates, so `route` was the pattern that matched, and routes \
             under one wildcard shared a counter.",
            keyed_by(KeyPart::Route),
        );
        self.rules(
            Kind::NoMatch,
            "A rule with no `match` applies only where code attaches or calls it, so it was not \
             replayed. To try it, give it a `match` in a copy of the policy.",
            rules().filter(|rule| !rule.rule.has_match()).map(|rule| rule.rule.name()),
        );
        self.of_long_requests(tally);
        if !traffic.has_fractions {
            self.rules(
                Kind::WholeSeconds,
                "Times are in whole seconds, so each second's requests came at one instant. That \
                 can change what short limits and token buckets deny.",
                rules().filter(|rule| rule.needs_fractions).map(|rule| rule.rule.name()),
            );
        }
        if tally.was_full || tally.counts.store_full > 0 {
            let message = format!(
                "The memory store filled up. Counters may have been given up, which hides denials, \
                 and {} found no room. Raise --capacity.",
                counted(tally.counts.store_full, "request")
            );
            self.add(Kind::StoreFull, message);
        }
    }

    fn of_long_requests(&mut self, tally: &Tally) {
        let with = |has: fn(&Rule) -> bool| {
            let used = tally.rules.iter().filter(|rule| rule.requests > 0).map(|rule| &rule.rule);
            used.filter(move |rule| has(rule)).map(Rule::name)
        };
        self.rules(
            Kind::NoDurations,
            "Each request ended before the next began, so no limit in flight filled up. Live, \
             requests that overlap may be denied; to see how many, run the rule as a shadow.",
            with(Rule::has_in_flight),
        );
        self.rules(
            Kind::NoTrueCosts,
            "A log has no true costs, so each request paid the estimate. Live, more or fewer may \
             be denied.",
            with(Rule::has_estimate),
        );
        self.rules(
            Kind::NoWaits,
            "No request waited for its turn: one that did not fit at once counts as denied, also \
             towards a ban. Live, `max_wait` would admit some of them late.",
            with(|rule| rule.longest_wait().is_some()),
        );
    }
}
