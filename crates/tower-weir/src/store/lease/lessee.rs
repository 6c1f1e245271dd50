//! The calls that no request waits for: fetching chunks, and giving back what is left of them.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tower_weir_core::{Action, Clock, Entry, Operation, Store};

use super::accounts::{Account, Accounts};
use super::answer::{Answer, Moment};
use super::holding::{Order, REVIEW_EVERY};
use crate::log::Occasional;

const LONGEST_SHUTDOWN: Duration = Duration::from_secs(5);
/// Closing accounts locks requests out, so it is done only once in so many reviews.
const REVIEWS_BETWEEN_CLOSINGS: usize = 20;

pub(super) struct Lessee {
    pub(super) store: Arc<dyn Store>,
    pub(super) accounts: RwLock<Accounts>,
    clock: Arc<dyn Clock>,
    /// Each call that is under way holds a receiver, so a shutdown can wait until there is none.
    calls: watch::Sender<()>,
    loss_log: Occasional,
}

impl Lessee {
    pub(super) fn new(store: Arc<dyn Store>, clock: Arc<dyn Clock>) -> Arc<Self> {
        let (accounts, loss_log) = Default::default();
        Arc::new(Self { store, accounts, clock, calls: watch::Sender::new(()), loss_log })
    }

    pub(super) fn now(&self) -> Moment {
        Moment { steady: Instant::now(), wall: self.clock.now() }
    }

    pub(super) fn open_account(self: &Arc<Self>, entry: &Entry<'_>) -> Option<Arc<Account>> {
        let account = self.accounts.write().find_or_open(entry, self.now());
        self.keep_reviewing(&Handle::try_current().ok()?);
        account
    }

    /// Fetches a chunk for the subject of `entry`, whose calendar opens any new window.
    pub(super) fn fetch(self: &Arc<Self>, account: Arc<Account>, entry: &Entry<'_>, order: Order) {
        let mut delivery = Delivery { account, order, answer: None };
        let Ok(runtime) = Handle::try_current() else { return };
        self.keep_reviewing(&runtime);
        self.give_back_dead(&delivery.account, self.now());

        let (patience, sent) = (delivery.account.store_timeout, self.now());
        let entries = [entry.with_cost(order.units).with_near_limit(0).with_place(None)];
        let reply =
            self.store.apply(&Operation::new(Action::Charge, &entries).with_timeout(patience));
        let (lessee, call) = (self.clone(), self.calls.subscribe());
        runtime.spawn(async move {
            if let Ok(Ok(outcome)) = timeout(patience, reply).await
                && let Some(verdict) = outcome.verdicts().first().filter(|it| it.is_known())
            {
                let (verdict, store_time) = (verdict.clone(), outcome.now());
                delivery.answer =
                    Some(Answer { verdict, store_time, sent, received: lessee.now() });
            }
            let account = delivery.account.clone();
            drop(delivery);
            lessee.give_back_dead(&account, lessee.now());
            drop(call);
        });
    }

    /// A refund that fails is not sent again: it may have run, and twice would pass the limit.
    fn give_back_dead(self: &Arc<Self>, account: &Account, now: Moment) {
        let Ok(runtime) = Handle::try_current() else { return };
        let dead = account.holding.lock().take_dead(now);
        for (units, charged_at) in dead {
            let entries = [account.entry().with_cost(units).with_charged_at(Some(charged_at))];
            let patience = account.store_timeout;
            let reply =
                self.store.apply(&Operation::new(Action::Refund, &entries).with_timeout(patience));
            let (lessee, call) = (self.clone(), self.calls.subscribe());
            let rule = entries[0].scope().rule().to_owned();
            runtime.spawn(async move {
                if !matches!(timeout(patience, reply).await, Ok(Ok(_))) && lessee.loss_log.is_due() {
                    tracing::warn!(
                        rule,
                        units,
                        "the store did not take leased units back; they may count as used until their window ends"
                    );
                }
                drop(call);
            });
        }
    }

    pub(super) async fn give_all_back(self: &Arc<Self>) {
        let accounts = self.accounts.read().all();
        for account in accounts {
            account.holding.lock().start_afresh();
            self.give_back_dead(&account, self.now());
        }
        if !self.calls.is_closed() {
            let _ = timeout(LONGEST_SHUTDOWN, self.calls.closed()).await;
        }
    }

    /// The task lasts as long as any account, so units go back even if the limiter is dropped.
    fn keep_reviewing(self: &Arc<Self>, runtime: &Handle) {
        if self.accounts.read().is_reviewed
            || std::mem::replace(&mut self.accounts.write().is_reviewed, true)
        {
            return;
        }
        let reviewer = Reviewer { lessee: self.clone(), has_finished: false };
        runtime.spawn(reviewer.run());
    }
}

/// Closes an order when dropped, so that a task that dies with its runtime holds up no later one.
struct Delivery {
    account: Arc<Account>,
    order: Order,
    answer: Option<Answer>,
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.account.holding.lock().receive(self.order, self.answer.take());
    }
}

struct Reviewer {
    lessee: Arc<Lessee>,
    has_finished: bool,
}

impl Reviewer {
    async fn run(mut self) {
        while !self.has_finished {
            for _ in 0..REVIEWS_BETWEEN_CLOSINGS {
                sleep(REVIEW_EVERY).await;
                let (accounts, now) = (self.lessee.accounts.read().all(), self.lessee.now());
                for account in accounts {
                    account.holding.lock().review(&account.limits, now);
                    self.lessee.give_back_dead(&account, now);
                }
            }
            let mut accounts = self.lessee.accounts.write();
            accounts.close_unused(self.lessee.now());
            self.has_finished = accounts.is_empty();
            accounts.is_reviewed = !self.has_finished;
        }
    }
}

/// If its runtime ends first, the next order starts another.
impl Drop for Reviewer {
    fn drop(&mut self) {
        if !self.has_finished {
            self.lessee.accounts.write().is_reviewed = false;
        }
    }
}
