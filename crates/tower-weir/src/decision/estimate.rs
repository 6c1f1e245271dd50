//! A charge that is only an estimate, until the true cost is reported.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tower_weir_core::Outcome;

use super::LimitStatus;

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
    /// The units that the store is known to hold. `None` once they have been given back.
    charged: Option<u64>,
    is_settled: bool,
}

/// How the true cost differs from the estimate.
pub(crate) enum Difference {
    Lower(u64),
    Higher(u64),
}

impl Estimate {
    pub(super) fn new(units: u64) -> Self {
        Self {
            account: Mutex::new(Account { charged: Some(units), is_settled: false }),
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
        Some(match charged.checked_sub(cost) {
            Some(lower) => Difference::Lower(lower),
            None => Difference::Higher(cost - charged),
        })
    }

    /// Notes that the store has charged more. Returns `false` if the rest was given back meanwhile.
    pub(crate) fn add(&self, units: u64) -> bool {
        let mut account = self.account.lock();
        account.charged = account.charged.map(|charged| charged.saturating_add(units));
        account.charged.is_some()
    }

    pub(super) fn take(&self) -> Option<u64> {
        self.account.lock().charged.take()
    }
}
