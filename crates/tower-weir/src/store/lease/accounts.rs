//! Which rules are leased, and the holding of each subject that is in use.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tower_weir_core::{Algorithm, Entry, Limit, Scope};

use super::answer::Moment;
use super::holding::Holding;

/// Of one rule. Further subjects are counted one by one.
const MOST_SUBJECTS: usize = 10_000;
/// Of one subject, whose callers can differ in tier.
const MOST_ACCOUNTS: usize = 16;

/// One subject under one list of limits. Units serve only the limits that they were checked against,
/// so a new tier, override or policy takes effect at once.
pub(super) struct Account {
    scope: Scope,
    subject: Box<[u8]>,
    pub(super) limits: Box<[Limit]>,
    is_shadow: bool,
    pub(super) store_timeout: Duration,
    pub(super) holding: Mutex<Holding>,
}

impl Account {
    pub(super) fn entry(&self) -> Entry<'_> {
        Entry::new(&self.scope, &self.subject, &self.limits)
    }

    fn serves(&self, entry: &Entry<'_>) -> bool {
        *self.limits == *entry.limits() && self.is_shadow == entry.is_shadow()
    }
}

type Subjects = HashMap<Box<[u8]>, Vec<Arc<Account>>>;

#[derive(Default)]
pub(super) struct Accounts {
    pub(super) leased: HashSet<Scope>,
    pub(super) store_timeout: Duration,
    /// Whether a task is reviewing the holdings.
    pub(super) is_reviewed: bool,
    open: HashMap<Scope, Subjects>,
}

impl Accounts {
    /// A policy's own limits have been checked, but a resolver or an override can give any.
    pub(super) fn may_lease(&self, entry: &Entry<'_>) -> bool {
        let is_window =
            |limit: &Limit| matches!(limit.algorithm(), Algorithm::Fixed | Algorithm::Calendar);
        self.leased.contains(entry.scope())
            && entry.limits().iter().all(is_window)
            && entry.ban().is_none()
            && entry.cost() > 0
    }

    pub(super) fn of_subject(&self, entry: &Entry<'_>) -> &[Arc<Account>] {
        let subjects = self.open.get(entry.scope());
        subjects.and_then(|subjects| subjects.get(entry.subject())).map_or(&[], Vec::as_slice)
    }

    pub(super) fn find(&self, entry: &Entry<'_>) -> Option<&Arc<Account>> {
        self.of_subject(entry).iter().find(|account| account.serves(entry))
    }

    pub(super) fn has_room_for(&self, entry: &Entry<'_>) -> bool {
        match self.of_subject(entry).len() {
            0 => self.open.get(entry.scope()).map_or(0, Subjects::len) < MOST_SUBJECTS,
            accounts => accounts < MOST_ACCOUNTS,
        }
    }

    pub(super) fn find_or_open(&mut self, entry: &Entry<'_>, now: Moment) -> Option<Arc<Account>> {
        if self.find(entry).is_none() && self.has_room_for(entry) {
            let account = Arc::new(Account {
                scope: entry.scope().clone(),
                subject: entry.subject().into(),
                limits: entry.limits().into(),
                is_shadow: entry.is_shadow(),
                store_timeout: self.store_timeout,
                holding: Mutex::new(Holding::new(now)),
            });
            let subjects = self.open.entry(entry.scope().clone()).or_default();
            subjects.entry(entry.subject().into()).or_default().push(account);
        }
        self.find(entry).cloned()
    }

    pub(super) fn all(&self) -> Vec<Arc<Account>> {
        self.open.values().flat_map(Subjects::values).flatten().cloned().collect()
    }

    /// An account that a request or an order still refers to stays, since units may yet come to it.
    pub(super) fn close_unused(&mut self, now: Moment) {
        self.open.retain(|_, subjects| {
            subjects.retain(|_, accounts| {
                accounts
                    .retain(|it| Arc::strong_count(it) > 1 || !it.holding.lock().is_unused(now));
                !accounts.is_empty()
            });
            !subjects.is_empty()
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }
}
