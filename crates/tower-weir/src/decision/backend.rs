//! The store, with its deadline and its stand-in.

use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::{Instant, timeout_at};
use tower_weir_core::{
    Action, Clock, Health, MemoryStore, Operation, Outcome, Reply, Store, StoreError,
    StoreErrorKind, Verdict,
};

use super::{Decision, Item, Standing};
use crate::log::Occasional;
use crate::metrics;
use crate::policy::OnStoreError;

pub(crate) struct Backend {
    pub(crate) store: Box<dyn Store>,
    /// The store again, if it is of this kind.
    pub(crate) memory: Option<MemoryStore>,
    pub(crate) clock: Arc<dyn Clock>,
    /// For rules with `on_store_error: local`, made when first needed.
    local: OnceLock<MemoryStore>,
    error_log: Occasional,
    no_peer_log: Once,
}

pub(crate) type Answer = Result<Outcome, StoreError>;

fn is_due(item: &Item) -> bool {
    matches!(item.standing, Standing::Due)
}

impl Backend {
    pub(crate) fn new(
        store: Box<dyn Store>,
        memory: Option<MemoryStore>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        Self {
            store,
            memory,
            clock,
            local: OnceLock::new(),
            error_log: Occasional::default(),
            no_peer_log: Once::new(),
        }
    }

    /// Asks the store about the items that are due, unless the request is refused already.
    #[inline(always)]
    pub(crate) fn ask(
        &self,
        decision: &Decision,
        action: Action,
        timeout: Duration,
    ) -> Option<Reply> {
        if let [item] = &decision.items[..] {
            return is_due(item).then(|| {
                self.store.apply(&Operation::new(action, &[item.entry()]).with_timeout(timeout))
            });
        }
        self.ask_of_several(decision, action, timeout)
    }

    fn ask_of_several(
        &self,
        decision: &Decision,
        action: Action,
        timeout: Duration,
    ) -> Option<Reply> {
        let mut entries = SmallVec::<[_; 4]>::new();
        decision
            .items
            .iter()
            .filter(|item| is_due(item))
            .for_each(|item| entries.push(item.entry()));
        let needed = !entries.is_empty() && !decision.is_opposed();
        needed.then(|| self.store.apply(&Operation::new(action, &entries).with_timeout(timeout)))
    }

    pub(crate) async fn wait(reply: &mut Reply, started: Instant, deadline: Instant) -> Answer {
        if let Some(answer) = reply.take_ready() {
            return answer;
        }

        let late =
            |_| Err(StoreError::new(StoreErrorKind::Timeout, "no answer within `store_timeout`"));
        let answer = timeout_at(deadline, reply).await.unwrap_or_else(late);
        metrics::store_latency(started.elapsed());
        answer
    }

    /// Gives the items that were due the store's answer.
    #[inline(always)]
    pub(crate) fn absorb(&self, decision: &mut Decision, answer: &Answer) {
        let due = decision.items.iter_mut().filter(|item| is_due(item));
        match answer {
            Ok(outcome) => {
                take_verdicts(due, outcome, false);
                if !outcome.verdicts().iter().all(Verdict::is_known) {
                    self.report_unknown();
                }
            }
            Err(error) => {
                due.for_each(|item| item.standing = Standing::Failed);
                self.report(error);
            }
        }
    }

    /// Counts the failed items whose rules say so in this process's memory.
    pub(crate) fn fall_back(&self, decision: &mut Decision, action: Action) {
        let wants = |item: &Item| {
            matches!(item.standing, Standing::Failed)
                && !item.inherited
                && item.quota.rule.on_store_error == OnStoreError::Local
                && !item.subject.as_str().is_empty()
        };
        if !decision.items.iter().any(wants) || decision.is_opposed() {
            return;
        }
        let entries: Vec<_> =
            decision.items.iter().filter(|item| wants(item)).map(Item::entry).collect();
        match self.local().apply(&Operation::new(action, &entries)).take_ready() {
            Some(Ok(outcome)) => {
                take_verdicts(decision.items.iter_mut().filter(|item| wants(item)), &outcome, true)
            }
            Some(Err(error)) => self.report(&error),
            None => {}
        }
    }

    /// Clears what local counting has kept, which would otherwise return in the next outage.
    pub(crate) fn reset_local(&self, item: &Item, action: Action) {
        if let Some(local) =
            self.local.get().filter(|_| matches!(action, Action::Clear | Action::Reset))
        {
            local.apply(&Operation::new(action, &[item.entry()])).take_ready();
        }
    }

    fn local(&self) -> &MemoryStore {
        self.local.get_or_init(|| MemoryStore::builder().clock(self.clock.clone()).build())
    }

    #[cold]
    fn report(&self, error: &StoreError) {
        metrics::store_error(Some(error.kind()));
        let is_outage =
            matches!(error.kind(), StoreErrorKind::Unavailable | StoreErrorKind::Timeout);
        let store_logs_it = is_outage && self.store.health() != Health::Unknown;
        if !store_logs_it && self.error_log.is_due() {
            tracing::error!(cause = %error, "the rate-limit store failed");
        }
    }

    #[cold]
    fn report_unknown(&self) {
        metrics::store_error(Some(StoreErrorKind::Unavailable));
        if self.error_log.is_due() {
            tracing::warn!(
                "a rule went uncounted: its shard is lost, its value is newer, or the store is full"
            );
        }
    }

    #[cold]
    pub(super) fn warn_of_no_peer(&self) {
        self.no_peer_log.call_once(|| {
            tracing::error!(
                "requests have no peer address, so they all share one counter; serve the router with \
                 `into_make_service_with_connect_info::<SocketAddr>()`, or put the peer's `SocketAddr` in each \
                 request's extensions, or behind a Unix socket set `trusted_proxies: any`"
            );
        });
    }
}

impl Decision {
    /// Refunds or clears the charged items for which `choose` has an action, wherever each was
    /// charged. If that fails the charge stays, which errs on the side of the limit.
    pub(crate) async fn undo(&mut self, choose: impl Fn(&Item) -> Option<Action>) {
        let mut replies = Vec::new();
        for (position, item) in self.items.iter().enumerate() {
            let (Some(action), &Standing::Counted { local, .. }) =
                (choose(item).filter(|_| item.take_charge()), &item.standing)
            else {
                continue;
            };
            let rule = &item.quota.rule;
            rule.backend.reset_local(item, action);
            let store: &dyn Store = if local { rule.backend.local() } else { &*rule.backend.store };
            let mut reply =
                store.apply(&Operation::new(action, &[item.entry()]).with_timeout(rule.timeout));
            // Tasks of their own, so that they run together and outlive a caller who goes away.
            let (now, timeout) = (Instant::now(), rule.timeout);
            let answer = reply.take_ready().ok_or_else(|| {
                tokio::spawn(async move { Backend::wait(&mut reply, now, now + timeout).await })
            });
            replies.push((position, local, answer));
        }
        for (position, local, answer) in replies {
            let item = &mut self.items[position];
            let answer = match answer {
                Ok(answer) => Some(answer),
                Err(task) => task.await.ok(),
            };
            match answer {
                Some(Ok(outcome)) => take_verdicts(std::iter::once(item), &outcome, local),
                Some(Err(error)) => item.quota.rule.backend.report(&error),
                None => {}
            }
        }
    }
}

/// An item for which the store has no verdict has failed.
#[inline(always)]
fn take_verdicts<'a>(items: impl Iterator<Item = &'a mut Item>, outcome: &Outcome, local: bool) {
    let mut verdicts = outcome.verdicts().iter();
    for item in items {
        item.standing = match verdicts.next().filter(|verdict| verdict.is_known()) {
            Some(verdict) => {
                Standing::Counted { verdict: verdict.clone(), now: outcome.now(), local }
            }
            None => Standing::Failed,
        };
    }
}
