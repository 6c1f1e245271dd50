//! Requests counted by rule and subject, in bounded memory.

use foldhash::HashMap;

use crate::replay::log::Entry;
use crate::replay::printable::printable;

/// Past so many pairs of rule and subject, the half with the fewest requests is forgotten.
const MAX_ROWS: usize = 200_000;

#[derive(Default)]
pub(in crate::replay) struct Ledger {
    /// For each rule, by subject.
    rules: Vec<HashMap<Box<str>, Row>>,
    rows: usize,
    pub(in crate::replay) requests: u64,
    /// Rows were forgotten, so all counts but `requests` are lower bounds.
    pub(in crate::replay) has_forgotten: bool,
}

pub(in crate::replay) struct Row {
    pub(in crate::replay) requests: u64,
    pub(in crate::replay) first: u64,
    pub(in crate::replay) last: u64,
    /// The method and path of the first request. The query can hold secrets.
    pub(in crate::replay) example: String,
}

impl Ledger {
    pub(super) fn add(&mut self, rule: usize, subject: &str, entry: &Entry, now: u64) {
        self.requests += 1;
        if self.rules.len() <= rule {
            self.rules.resize_with(rule + 1, HashMap::default);
        }
        if let Some(row) = self.rules[rule].get_mut(subject) {
            row.requests += 1;
            row.last = now;
            return;
        }
        if self.rows >= MAX_ROWS {
            self.forget_the_least();
        }
        let example = printable(format!("{} {}", entry.method, entry.uri.path()).as_bytes(), 80);
        self.rules[rule]
            .insert(subject.into(), Row { requests: 1, first: now, last: now, example });
        self.rows += 1;
    }

    /// The map's order is random, so ties go by time and then all together: the same log must
    /// give the same report.
    fn forget_the_least(&mut self) {
        let worth = |row: &Row| (row.requests, row.last);
        let mut worths: Vec<_> = self.rows().map(|(_, _, row)| worth(row)).collect();
        let (_, &mut median, _) = worths.select_nth_unstable(self.rows / 2);
        for rows in &mut self.rules {
            rows.retain(|_, row| worth(row) > median);
            rows.shrink_to_fit();
        }
        self.rows = self.rules.iter().map(HashMap::len).sum();
        self.has_forgotten = true;
    }

    /// Each with its rule's position and its subject, in no order.
    pub(in crate::replay) fn rows(&self) -> impl Iterator<Item = (usize, &str, &Row)> {
        let rules = self.rules.iter().enumerate();
        rules
            .flat_map(|(rule, rows)| rows.iter().map(move |(subject, row)| (rule, &**subject, row)))
    }

    pub(in crate::replay) fn subjects_of(&self, rule: usize) -> usize {
        self.rules.get(rule).map_or(0, HashMap::len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_subjects_is_bounded_and_leaves_the_most_denied_exact() {
        let entry = Entry {
            writer: crate::replay::log::Writer::Server,
            was_answered_by_proxy: false,
            time: 0,
            method: http::Method::GET,
            uri: http::Uri::default(),
            status: None,
            peer: None,
            forwarded_for: None,
            facts: Vec::new(),
        };
        let mut ledger = Ledger::default();
        (0..3).for_each(|_| ledger.add(1, "heavy", &entry, 0));
        for n in 1..MAX_ROWS {
            ledger.add(0, &n.to_string(), &entry, n as u64);
        }
        assert!(!ledger.has_forgotten);

        ledger.add(0, "one too many", &entry, MAX_ROWS as u64);
        assert!(ledger.has_forgotten);
        assert_eq!((ledger.requests, ledger.rows().count()), (MAX_ROWS as u64 + 3, MAX_ROWS / 2));
        assert_eq!(ledger.rules[1]["heavy"].requests, 3);
    }
}
