//! A charge that is only an estimate, until the true cost is reported.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tower_weir_core::Outcome;

use super::{LimitStatus, RuleDecision};

pub(crate) type NearLimitListener = Box<dyn Fn(&LimitStatus<'_>) + Send + Sync>;

/// Shared by every copy of a rule's decision, so that it settles once and is given back once.
pub(crate) struct Estimate {
    account: Mutex<Account>,
    /// The report may come from a thread of no runtime.
    pub(crate) runtime: Option<Handle>,
    /// Locked while a report is on its way. If the charge was given back meanwhile, it then has the
    /// store's answer to the refund of what the report added.
    pub(crate) late_refund: Arc<tokio::sync::Mutex<Option<Outcome>>>,
    /// Told of each limit that a higher true cost brings near.
    pub(crate) on_near_limit: OnceLock<NearLimitListener>,
}

struct Account {
    /// The units of the estimate that the store holds. `None` once they have been given back.
    charged: Option<u64>,
    /// What a higher true cost added. It is a charge of its own, perhaps in a later window.
    added: Option<Box<RuleDecision>>,
    is_settled: bool,
}

/// How the true cost differs from the estimate.
pub(crate) enum Difference {
    /// These of the estimate's units are too many.
    Lower(Range<u64>),
    Higher(u64),
}

impl Estimate {
    pub(super) fn new(units: u64) -> Self {
        Self {
            account: Mutex::new(Account { charged: Some(units), added: None, is_settled: false }),
            runtime: Handle::try_current().ok(),
            late_refund: Arc::default(),
            on_near_limit: OnceLock::new(),
        }
    }

    /// What the store is to be told. `None` unless this is the first report, of a charge that stands.
    pub(crate) fn settle(&self, cost: u64) -> Option<Difference> {
        let mut account = self.account.lock();
        let is_first = !std::mem::replace(&mut account.is_settled, true);
        let charged = account.charged.filter(|charged| is_first && *charged != cost)?;
        account.charged = Some(charged.min(cost));
        Some(match cost.checked_sub(charged) {
            Some(higher) => Difference::Higher(higher),
            None => Difference::Lower(cost..charged),
        })
    }

    /// Keeps a further charge, or returns it if the estimate was given back meanwhile.
    pub(crate) fn add(&self, added: RuleDecision) -> Option<RuleDecision> {
        let mut account = self.account.lock();
        if account.charged.is_none() {
            return Some(added);
        }
        account.added = Some(Box::new(added));
        None
    }

    pub(super) fn take(&self) -> Option<u64> {
        self.account.lock().charged.take()
    }

    /// For whoever has [taken](RuleDecision::take_charge) the estimate.
    pub(crate) fn take_added(&self) -> Option<Box<RuleDecision>> {
        self.account.lock().added.take()
    }
}
