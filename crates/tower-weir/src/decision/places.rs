//! Places in flight. Each is freed by being dropped, so no way of ending a request can keep one.

use std::fmt;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::timeout;
use tower_weir_core::{Action, Operation};

use super::RuleDecision;
use crate::metrics::Raised;
use crate::plan::RulePlan;

/// Keeps a request's places under its `N in flight` limits, for work that outlasts the response: a
/// WebSocket, or a job. Get it from [`Decision::take_place`](super::Decision::take_place).
///
/// The places are free once every clone is dropped and the response has ended.
#[derive(Clone, Default)]
#[must_use = "dropping the guard gives the place up"]
pub struct InFlight(pub(super) Vec<Arc<[HeldPlace]>>);

impl fmt::Debug for InFlight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places: usize = self.0.iter().map(|places| places.len()).sum();
        f.debug_struct("InFlight").field("places", &places).finish()
    }
}

pub(crate) struct HeldPlace {
    plan: RulePlan,
    is_local: bool,
    _in_gauge: Raised,
}

impl Drop for HeldPlace {
    fn drop(&mut self) {
        release(&self.plan, self.is_local);
    }
}

/// Frees the plan's place, if it has one. That does no harm where the place was never taken.
pub(crate) fn release(plan: &RulePlan, is_local: bool) {
    if plan.has_place() {
        let (rule, entries) = (plan.compiled(), [plan.entry()]);
        let operation = Operation::new(Action::Release, &entries).with_timeout(rule.store_timeout);
        let mut reply = rule.store.of_kind(is_local).apply(&operation);
        if reply.take_ready().is_none() {
            let most = rule.store_timeout;
            rule.store.errands.spawn(async move { drop(timeout(most, reply).await) });
        }
    }
}

/// The places of one decision. It holds them only until someone takes them over, so that a copy of
/// the decision which lies about afterwards keeps no place.
pub(crate) struct Places {
    untaken: Mutex<Option<Arc<[HeldPlace]>>>,
    held: Weak<[HeldPlace]>,
}

impl Places {
    /// Those that the store gave to an admitted attempt. Any other that it may have given is freed.
    pub(crate) fn of(rules: &[RuleDecision], is_admitted: bool) -> Option<Arc<Self>> {
        let mut held = Vec::new();
        for rule in rules.iter().filter(|rule| rule.plan.has_place()) {
            let is_local = rule.is_local();
            if is_local || rule.has_failed() {
                // The charge may have reached the shared store, though its answer never came.
                release(&rule.plan, false);
            }
            if rule.is_charged() {
                let _in_gauge = rule.plan.compiled().meters().in_flight.raise();
                held.push(HeldPlace { plan: rule.plan.clone(), is_local, _in_gauge });
            }
        }
        let held: Arc<[_]> = (is_admitted && !held.is_empty()).then(|| held.into())?;
        Some(Arc::new(Self { held: Arc::downgrade(&held), untaken: Some(held).into() }))
    }

    /// `None` once they have been freed.
    pub(super) fn take(&self) -> Option<Arc<[HeldPlace]>> {
        self.untaken.lock().take().or_else(|| self.held.upgrade())
    }
}
