//! A short way for the checks to talk to a store.

use crate::{Action, Algorithm, Ban, Entry, Limit, Operation, Outcome, Scope, Store, Verdict};

pub(super) const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Fixed, Algorithm::Calendar, Algorithm::Sliding, Algorithm::TokenBucket];

pub(super) fn limit(text: &str, algorithm: Algorithm) -> Limit {
    text.parse::<Limit>().expect("a limit").with_algorithm(algorithm)
}

pub(super) fn ban(after: u32, within: &str, length: &str) -> Option<Ban> {
    let period = |text: &str| text.parse().expect("a period");
    Some(Ban::new(after, period(within), period(length)).expect("a ban"))
}

pub(super) async fn apply(store: &dyn Store, action: Action, entries: &[Entry<'_>]) -> Outcome {
    let outcome = store.apply(&Operation::new(action, entries)).await.expect("the store answers");
    assert_eq!(outcome.verdicts().len(), entries.len(), "each entry has a verdict");
    outcome
}

pub(super) async fn verdict(store: &dyn Store, action: Action, entry: Entry<'_>) -> Verdict {
    apply(store, action, &[entry]).await.verdicts()[0].clone()
}

/// The usage of the entry's first limit.
pub(super) async fn used(store: &dyn Store, entry: Entry<'_>) -> u64 {
    verdict(store, Action::Peek, entry).await.usages()[0].used()
}

/// Charges so many times in turn, and counts the admitted.
pub(super) async fn admitted(store: &dyn Store, entries: &[Entry<'_>], tries: usize) -> usize {
    let mut admitted = 0;
    for _ in 0..tries {
        admitted += usize::from(apply(store, Action::Charge, entries).await.is_admitted());
    }
    admitted
}

/// A rule and subject that nothing has used, with limits.
#[derive(Clone)]
pub(super) struct Probe {
    pub(super) scope: Scope,
    pub(super) subject: String,
    pub(super) limits: Vec<Limit>,
}

impl Probe {
    pub(super) fn new(limit: Limit) -> Self {
        let subject = format!("user:{:x}", fastrand::u128(..));
        Self { scope: Scope::new("weir", "conformance"), subject, limits: vec![limit] }
    }

    /// The same rule and subject under another limit.
    pub(super) fn under(&self, limit: Limit) -> Self {
        Self { limits: vec![limit], ..self.clone() }
    }

    pub(super) fn entry(&self) -> Entry<'_> {
        Entry::new(&self.scope, &self.subject, &self.limits)
    }
}
