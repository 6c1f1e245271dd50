//! What `weir usage` and `weir reset` print.

use std::collections::BTreeSet;

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use tower_weir::control::Control;
use tower_weir::policy::Rule;
use tower_weir::{Decision, LimitStatus};

use super::subjects::Counted;
use crate::output;

#[derive(Serialize)]
pub(super) struct Report {
    /// Whether the counters were cleared after they were read.
    pub(super) reset: bool,
    pub(super) rules: Vec<Counters>,
    pub(super) skipped: Vec<Skipped>,
}

/// One subject under one rule.
#[derive(Serialize)]
pub(super) struct Counters {
    rule: String,
    subject: String,
    tier: Option<String>,
    #[serde(skip)]
    has_tiers: bool,
    shadow: bool,
    lease: bool,
    max_wait_ms: Option<i64>,
    /// Empty for an unlimited tier.
    limits: Vec<LimitRow>,
    #[serde(rename = "override", skip_serializing_if = "Option::is_none")]
    overridden_by: Option<Control>,
    #[serde(skip_serializing_if = "Option::is_none")]
    block: Option<Control>,
}

/// Named as the library serializes a [`LimitStatus`].
#[derive(Serialize, Deserialize)]
struct LimitRow {
    limit_type: String,
    max: u64,
    used: u64,
    remaining: u64,
    reset_at: String,
    reset_after: u32,
    banned: bool,
    /// Whether the next request would not fit.
    #[serde(default)]
    denied: bool,
}

/// A rule whose key does not fit what was given.
#[derive(Serialize)]
pub(super) struct Skipped {
    rule: String,
    key: Vec<String>,
}

impl Counters {
    pub(super) fn new(
        rule: &Rule,
        counted: &Counted,
        decision: &Decision,
        controls: Vec<Control>,
    ) -> anyhow::Result<Self> {
        let standing = |limit: LimitStatus<'_>| {
            let fields = serde_json::from_value(serde_json::to_value(limit)?)?;
            anyhow::Ok(LimitRow { denied: limit.is_denied(), ..fields })
        };
        let (mut overrides, mut blocks): (Vec<_>, Vec<_>) =
            controls.into_iter().partition(|control| control.rule.is_some());
        let limits = decision.limits().chain(decision.shadow_limits());
        Ok(Self {
            rule: rule.name().to_owned(),
            subject: counted.subject.clone(),
            tier: decision.tier().map(str::to_owned),
            has_tiers: rule.has_tiers(),
            shadow: counted.shadow || overrides.iter().any(|control| control.shadow),
            lease: rule.is_leased(),
            max_wait_ms: rule.longest_wait().map(|wait| wait.as_millis().try_into()).transpose()?,
            limits: limits.map(standing).collect::<Result<_, _>>()?,
            overridden_by: overrides.pop(),
            block: blocks.pop(),
        })
    }

    /// An unlimited tier shows no counter, and a block shows as a ban, so either may hide something.
    fn is_idle(&self) -> bool {
        let is_unused = |limit: &LimitRow| limit.used == 0 && !limit.banned;
        !self.limits.is_empty() && self.limits.iter().all(is_unused)
    }

    /// Like `import (up to 2s)`.
    fn wait(&self) -> Option<String> {
        Some(format!("{} (up to {:#})", self.rule, SignedDuration::from_millis(self.max_wait_ms?)))
    }

    fn rows(&self) -> Vec<[String; 7]> {
        let row = |[limit, used, wait, state]: [String; 4]| {
            let rule = format!("{}{}", self.rule, if self.shadow { " (shadow)" } else { "" });
            let tier = self.tier.clone().unwrap_or("-".into());
            let state = if self.block.is_some() { "blocked".into() } else { state };
            [rule, self.subject.clone(), tier, limit, used, wait, state]
        };
        if self.limits.is_empty() {
            return vec![row(["-", "-", "-", "unlimited"].map(str::to_owned))];
        }
        self.limits.iter().map(|limit| row(limit.cells())).collect()
    }
}

impl LimitRow {
    fn cells(&self) -> [String; 4] {
        // Places come free when their requests end, and at no set time.
        let is_in_flight = self.limit_type == "in_flight";
        let wait = if (self.used > 0 && !is_in_flight) || self.banned {
            format!("{:#}", SignedDuration::from_secs(self.reset_after.into()))
        } else {
            "-".into()
        };
        let state = match (self.banned, self.denied) {
            (true, _) => "banned",
            (_, true) if is_in_flight => "full",
            (_, true) => "exhausted",
            _ => "ok",
        };
        [self.limit_type.clone(), format!("{}/{}", self.used, self.max), wait, state.into()]
    }
}

impl Skipped {
    pub(super) fn new(rule: &Rule) -> Self {
        let key = rule.key_parts().iter().map(ToString::to_string).collect();
        Self { rule: rule.name().to_owned(), key }
    }

    /// Like `login (ip), orders (user + route)`.
    pub(super) fn list(rules: &[Self]) -> String {
        let each = rules.iter().map(|Self { rule, key }| format!("{rule} ({})", key.join(" + ")));
        each.collect::<Vec<_>>().join(", ")
    }
}

impl Report {
    /// Whether another tier could have other limits than those shown.
    pub(super) fn has_tiers(&self) -> bool {
        let has_own_limits = |it: &Counters| it.overridden_by.as_ref().is_some_and(|by| !by.shadow);
        self.rules.iter().any(|counters| counters.has_tiers && !has_own_limits(counters))
    }

    /// Whether nothing is in use, apart from the counters that everyone shares.
    pub(super) fn caller_is_idle(&self) -> bool {
        self.rules.iter().all(|counters| counters.is_idle() || counters.subject == "global")
    }

    pub(super) fn for_people(&self) -> String {
        let headings = ["RULE", "SUBJECT", "TIER", "LIMIT", "USED", "RESETS IN", "STATE"];
        let mut text = output::table(headings, self.rules.iter().flat_map(Counters::rows));
        if self.reset && self.rules.iter().all(Counters::is_idle) {
            let subjects: BTreeSet<_> = self.rules.iter().map(|it| it.subject.as_str()).collect();
            let subjects = Vec::from_iter(subjects).join(" or ");
            text = format!("Nothing was in use for {subjects} under these limits:\n\n{text}");
            if self.rules.iter().any(|counters| counters.has_tiers) {
                text += "\nWhat was in use under another tier's limits is not shown, and is cleared too.\n";
            }
        } else if self.reset {
            let is_blocked = self.rules.iter().any(|counters| counters.block.is_some());
            let bans =
                if is_blocked { "any ban lifted, but not the block" } else { "their bans lifted" };
            text = format!("These counters are now empty, and {bans}. They were:\n\n{text}");
        }
        let waits: Vec<_> = self.rules.iter().filter_map(Counters::wait).collect();
        if !self.reset && !waits.is_empty() {
            text += &format!("\nA request may wait before it is refused: {}\n", waits.join(", "));
        }
        for counters in self.rules.iter().filter(|counters| counters.lease) {
            text += &format!(
                "\n{} is leased: USED includes units that processes hold and have not spent.\n",
                counters.rule
            );
        }
        let controls = self.rules.iter().flat_map(|it| it.block.iter().chain(&it.overridden_by));
        let controls = BTreeSet::from_iter(controls.map(|control| format!("  {control}\n")));
        if !controls.is_empty() {
            text += &format!(
                "\nIn force, unless `weir lift` ends it:\n{}",
                String::from_iter(controls)
            );
        }
        if !self.skipped.is_empty() {
            let verb = if self.reset { "reset" } else { "shown" };
            text += &format!(
                "\nNot {verb}, since their keys differ: {}\n",
                Skipped::list(&self.skipped)
            );
        }
        text
    }
}
