//! The overrides and blocks in force, as an input of planning.
//!
//! The store keeps their list in step. `index` turns it into tables, once for each change, and
//! each thread keeps the latest of those. While the list is empty a request reads only its revision.

mod index;
mod networks;
mod parse;
mod variants;

use std::cell::Cell;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use index::Index;
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tower_weir_core::{Action, ControlList, ControlStore};
use variants::Variants;

use super::rule_plan::Block;
use super::tiers::{TierLimits, Tiers};
use super::{RulePlan, Subject, Treatment};
use crate::Caller;
use crate::attempt::Attempt;
use crate::control::Control;
use crate::identity::{IdentifiedCaller, address};
use crate::policy::Settings;

/// Those of one policy's namespace, made ready for its rules.
pub(crate) struct Controls {
    pub(crate) store: Arc<dyn ControlStore>,
    list: Arc<ControlList>,
    variants: Variants,
    latest: Mutex<Arc<Index>>,
    threads: ThreadLocal<ThreadCache>,
}

#[derive(Default)]
#[repr(align(128))] // Those of two threads must not share a cache line.
struct ThreadCache(Cell<Option<Arc<Index>>>);

impl Controls {
    pub(super) fn new(store: Arc<dyn ControlStore>, settings: &Arc<Settings>) -> Self {
        Self {
            list: store.list().clone(),
            store,
            variants: Variants::new(settings),
            latest: Mutex::default(),
            threads: ThreadLocal::new(),
        }
    }

    /// Whether a request must wait for [`catch_up`](Self::catch_up), as after an idle spell.
    #[inline]
    pub(crate) fn is_stale(&self) -> bool {
        self.list.is_stale()
    }

    pub(crate) async fn catch_up(&self, patience: Duration) {
        // The store logs its outages, and the last known list stays in force.
        let _ = self.store.wake(patience).await;
    }

    /// New after each change, or 0 while there are none.
    pub(super) fn revision(&self) -> u64 {
        self.list.revision()
    }

    /// `None` if there are none.
    #[inline]
    pub(super) fn in_force(&self, rules: &[Tiers]) -> Option<InForce<'_>> {
        let revision = self.list.revision();
        if revision == 0 {
            return None;
        }
        let ThreadCache(kept) = self.threads.get_or_default();
        let index = kept.take().filter(|index| index.revision >= revision);
        let index = index.unwrap_or_else(|| self.index_of(revision, rules));
        Some(InForce { controls: self, index: Some(index), kept })
    }

    #[cold]
    fn index_of(&self, revision: u64, rules: &[Tiers]) -> Arc<Index> {
        let mut latest = self.latest.lock();
        if latest.revision < revision {
            *latest = Arc::new(latest.revised(revision, self.list.pages(), rules, &self.variants));
        }
        latest.clone()
    }
}

/// Has its thread's index on loan. Only a caller who is in it costs a reading of the clock.
pub(super) struct InForce<'a> {
    controls: &'a Controls,
    index: Option<Arc<Index>>,
    kept: &'a Cell<Option<Arc<Index>>>,
}

impl InForce<'_> {
    /// The limits that an override gives this subject under the rule at `position`.
    #[inline]
    pub(super) fn limits(
        &self,
        position: usize,
        subject: &Subject,
        caller: Option<&Caller>,
    ) -> Option<(Arc<TierLimits>, &Arc<Control>)> {
        let now = || self.controls.store.now();
        let found = self.index.as_ref()?.override_of(position, subject.as_bytes(), now)?;
        Some((found.limits_of(caller), &found.control))
    }

    /// Makes the plan a refusal if its caller is blocked.
    #[inline]
    pub(super) fn heed_blocks(
        &self,
        plan: &mut [RulePlan],
        attempt: &Attempt<'_>,
        caller: &IdentifiedCaller,
    ) {
        let Some(index) = &self.index else { return };
        let client_ip = &self.controls.variants.settings.client_ip;
        // Identifying leaves the address unread where no rule has a use for it.
        let ip = || -> Option<IpAddr> {
            let head = attempt.head.as_ref();
            caller.ip.or_else(|| address::find(client_ip, head?.peer(), head?.headers()).0)
        };
        if let Some(control) = index.longest_block(caller, ip, attempt.subject) {
            self.refuse(plan, attempt.action, control);
        }
    }

    #[cold]
    fn refuse(&self, plan: &mut [RulePlan], action: Action, control: &Arc<Control>) {
        let now = self.controls.store.now();
        if !matches!(action, Action::Charge | Action::Peek) || now >= control.until.into() {
            return;
        }
        // A ban is told in a limit's headers, so a rule that shows none gets one to stand in.
        let can_tell = |rule: &RulePlan| !rule.rule().shadow && !rule.tier.limits.is_empty();
        let needs_stand_in = !plan.iter().any(can_tell);
        for (position, rule) in plan.iter_mut().enumerate() {
            // A peek still shows what is in use.
            if action == Action::Charge || !rule.is_counted() || !can_tell(rule) {
                (rule.treatment, rule.particulars) = (Treatment::Blocked, None);
            }
            if needs_stand_in && position == 0 {
                rule.tier = self.controls.variants.closed(rule.compiled());
            }
            if can_tell(rule) {
                let block = Block { control: control.clone(), now };
                rule.particulars.get_or_insert_default().block = Some(block);
            }
        }
    }
}

impl Drop for InForce<'_> {
    #[inline]
    fn drop(&mut self) {
        self.kept.set(self.index.take());
    }
}
