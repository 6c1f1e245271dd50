//! One policy's decisions, added up.

use std::net::IpAddr;

use foldhash::HashMap;
use serde::Serialize;
use tower_weir::policy::{Algorithm, Rule};
use tower_weir::{Decision, LimitStatus, Reason};

use super::Ledger;
use super::balancers::Balancers;
use super::player::Player;
use crate::replay::log::Entry;

pub(in crate::replay) struct Tally {
    pub(in crate::replay) counts: Counts,
    /// In the policy's order.
    pub(in crate::replay) rules: Vec<RuleTally>,
    pub(in crate::replay) denied: Ledger,
    pub(in crate::replay) shadow_denied: Ledger,
    pub(in crate::replay) was_full: bool,
    /// Some request got the limits of a tier.
    pub(in crate::replay) used_tiers: bool,
    pub(in crate::replay) balancers: Balancers,
    positions: HashMap<String, usize>,
}

/// `admitted`, `denied`, `identity_missing` and `store_full` add up to all requests.
#[derive(Clone, Copy, Default, Serialize)]
pub(in crate::replay) struct Counts {
    pub(in crate::replay) admitted: u64,
    /// Over a limit, or banned.
    pub(in crate::replay) denied: u64,
    /// Of those denied.
    pub(in crate::replay) banned: u64,
    pub(in crate::replay) identity_missing: u64,
    pub(in crate::replay) store_full: u64,
    /// Of those admitted.
    pub(in crate::replay) shadow_denied: u64,
}

pub(in crate::replay) struct RuleTally {
    pub(in crate::replay) rule: Rule,
    /// Those that it held against a limit, or refused for a missing key.
    pub(in crate::replay) requests: u64,
    /// For a shadow rule, the admitted requests that it would have denied.
    pub(in crate::replay) denied: u64,
    pub(in crate::replay) identity_missing: u64,
    /// It denied by a limit for which fractions of a second matter.
    pub(in crate::replay) needs_fractions: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Verdict<'a> {
    Admitted,
    Denied {
        rule: usize,
        subject: &'a str,
    },
    /// Refused for a cause that may be the log's or the replay's, and not the caller's.
    Unknown,
}

impl Tally {
    pub(super) fn new(player: &Player<'_>, proxy: Option<IpAddr>) -> Self {
        let rules = player.policy.rules();
        let tally = |rule: &Rule| RuleTally {
            rule: rule.clone(),
            requests: 0,
            denied: 0,
            identity_missing: 0,
            needs_fractions: false,
        };
        Self {
            counts: Counts::default(),
            rules: rules.iter().map(tally).collect(),
            denied: Ledger::default(),
            shadow_denied: Ledger::default(),
            was_full: false,
            used_tiers: false,
            balancers: Balancers::new(proxy),
            positions: rules.iter().map(|rule| rule.name().to_owned()).zip(0..).collect(),
        }
    }

    /// Tells `on_denial` the position of each rule that denied, or would have but for being a shadow.
    pub(super) fn add<'a>(
        &mut self,
        decision: Option<&'a Decision>,
        entry: &Entry,
        now: u64,
        mut on_denial: impl FnMut(usize),
    ) -> Verdict<'a> {
        let Some(decision) = decision else {
            self.counts.admitted += 1;
            return Verdict::Admitted;
        };
        self.balancers.watch(entry, decision);
        self.used_tiers = self.used_tiers || decision.tier().is_some();

        // A rule's limits come one after another, and the rule counts once.
        let (mut last, mut objected) = (None::<(&str, usize)>, None);
        let mut add = |limit: LimitStatus<'a>| {
            let position = match last {
                Some((name, position)) if name == limit.rule() => position,
                _ => {
                    let Some(&position) = self.positions.get(limit.rule()) else { return };
                    self.rules[position].requests += 1;
                    last.insert((limit.rule(), position)).1
                }
            };
            if !limit.is_denied() {
                return;
            }
            let rule = &mut self.rules[position];
            rule.needs_fractions |= needs_fractions(&limit);
            if decision.is_allowed() && objected.replace(position) != Some(position) {
                rule.denied += 1;
                self.shadow_denied.add(position, limit.subject(), entry, now);
                on_denial(position);
            }
        };
        decision.limits().for_each(&mut add);
        decision.shadow_limits().for_each(add);

        let Some(refusal) = decision.refusal() else {
            self.counts.admitted += 1;
            self.counts.shadow_denied += u64::from(objected.is_some());
            return Verdict::Admitted;
        };
        match (refusal.reason(), self.positions.get(refusal.rule())) {
            (reason @ (Reason::LimitExceeded | Reason::Banned), Some(&rule)) => {
                let subject = refusal.subject().unwrap_or_default();
                self.counts.denied += 1;
                self.counts.banned += u64::from(reason == Reason::Banned);
                self.rules[rule].denied += 1;
                self.denied.add(rule, subject, entry, now);
                on_denial(rule);
                return Verdict::Denied { rule, subject };
            }
            (Reason::IdentityMissing, Some(&rule)) => {
                self.counts.identity_missing += 1;
                self.rules[rule].requests += 1;
                self.rules[rule].identity_missing += 1;
            }
            // Being full is the one way in which the memory store fails.
            _ => self.counts.store_full += 1,
        }
        Verdict::Unknown
    }
}

fn needs_fractions(status: &LimitStatus<'_>) -> bool {
    let limit = status.limit();
    let seconds = limit.period().duration().as_secs();
    seconds < 10 || limit.algorithm() == Algorithm::TokenBucket && limit.amount() > seconds
}
