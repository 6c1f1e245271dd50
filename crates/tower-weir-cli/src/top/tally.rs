//! Sums of audit events, by rule and by subject.

use jiff::Timestamp;
use serde::Serialize;
use tower_weir::Reason;
use tower_weir::audit::AuditEvent;

use super::leaders::Leaders;

const CAPACITY: usize = 100_000;

pub(super) struct Tally {
    since: Option<Timestamp>,
    rule: Option<String>,
    has_read_any: bool,
    totals: Totals,
    /// By rule, reason and shadow.
    rules: Leaders<(String, String, bool), ()>,
    /// By subject, rule and shadow.
    subjects: Leaders<(String, String, bool), Latest>,
}

#[derive(Default, Serialize)]
pub(super) struct Totals {
    pub(super) events: u64,
    pub(super) denied: u64,
    pub(super) shadow_denied: u64,
    pub(super) unreadable: u64,
    pub(super) first: Option<Timestamp>,
    pub(super) last: Option<Timestamp>,
}

#[derive(Serialize)]
pub(super) struct Report {
    #[serde(flatten)]
    pub(super) totals: Totals,
    /// The most that any row's count can be short by.
    pub(super) undercount: u64,
    pub(super) rules: Vec<RuleRow>,
    pub(super) subjects: Vec<SubjectRow>,
}

#[derive(Serialize)]
pub(super) struct RuleRow {
    pub(super) rule: String,
    pub(super) reason: String,
    pub(super) shadow: bool,
    pub(super) count: u64,
}

#[derive(Serialize)]
pub(super) struct SubjectRow {
    pub(super) subject: String,
    pub(super) rule: String,
    pub(super) shadow: bool,
    pub(super) count: u64,
    #[serde(flatten)]
    pub(super) latest: Latest,
}

/// From a subject's latest event.
#[derive(Clone, Serialize)]
pub(super) struct Latest {
    pub(super) last: Timestamp,
    pub(super) limit_type: Option<String>,
    pub(super) tier: Option<String>,
}

impl Tally {
    /// A tally that leaves out events before `since`, and those of any rule but `rule`.
    pub(super) fn new(since: Option<Timestamp>, rule: Option<String>) -> Self {
        let (rules, subjects) = (Leaders::new(CAPACITY), Leaders::new(CAPACITY));
        Self { since, rule, has_read_any: false, totals: Totals::default(), rules, subjects }
    }

    pub(super) fn add(&mut self, record: &[u8]) {
        let event = serde_json::from_slice::<AuditEvent>(record).ok();
        let timed = event.and_then(|event| Some((Timestamp::try_from(event.time).ok()?, event)));
        let Some((time, event)) = timed else { return self.add_unreadable() };
        self.has_read_any = true;
        // The event of an override or a block being made stands for no denial.
        if event.count == 0 && event.control.is_some()
            || self.since.is_some_and(|since| time < since)
            || self.rule.as_ref().is_some_and(|rule| !rule.eq_ignore_ascii_case(&event.rule))
        {
            return;
        }

        let totals = &mut self.totals;
        totals.events += 1;
        let sum = if event.shadow { &mut totals.shadow_denied } else { &mut totals.denied };
        *sum = sum.saturating_add(event.count);
        totals.first = Some(totals.first.map_or(time, |first| first.min(time)));
        totals.last = totals.last.max(Some(time));

        let AuditEvent { rule, reason, shadow, count, limit_type, tier, .. } = event;
        self.rules.add((rule.clone(), reason.to_string(), shadow), count, || ());
        // An outage refuses everyone, and says nothing about who is over a limit.
        if let Some(subject) = event.subject.filter(|_| reason != Reason::StoreUnavailable) {
            let this = Latest { last: time, limit_type, tier };
            let latest = self.subjects.add((subject, rule, shadow), count, || this.clone());
            if time > latest.last {
                *latest = this;
            }
        }
    }

    pub(super) fn add_unreadable(&mut self) {
        self.totals.unreadable += 1;
    }

    /// Whether any record was an event, left out or not.
    pub(super) fn has_read_any(&self) -> bool {
        self.has_read_any
    }

    pub(super) fn finish(self, rows: usize) -> Report {
        let of_rule = |((rule, reason, shadow), count, ())| RuleRow { rule, reason, shadow, count };
        let of_subject = |((subject, rule, shadow), count, latest)| SubjectRow {
            subject,
            rule,
            shadow,
            count,
            latest,
        };
        Report {
            totals: self.totals,
            undercount: self.rules.undercount().max(self.subjects.undercount()),
            rules: self.rules.top(rows).map(of_rule).collect(),
            subjects: self.subjects.top(rows).map(of_subject).collect(),
        }
    }
}
