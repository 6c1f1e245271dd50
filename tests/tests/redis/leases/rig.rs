//! Limiters that share a [`Distant`] store.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;
use tower_weir::store::FakeClock;
use tower_weir::{Call, Decision, Limiter, LimiterBuilder};

use super::distant::Distant;
use crate::support::builder;

pub(super) const MILLISECOND: Duration = Duration::from_millis(1);
pub(super) const ROOMY: &str = "{name: all, key: global, limit: 1000000/hour, lease: true}";

pub(super) fn process_builder(store: &Arc<Distant>, rules: &str) -> LimiterBuilder {
    builder(rules).store(store.clone()).clock(FakeClock::new()).without_audit()
}

pub(super) fn process(store: &Arc<Distant>, rules: &str) -> Limiter {
    process_builder(store, rules).build().unwrap()
}

pub(super) async fn ask(limiter: &Limiter) -> Decision {
    limiter.check(&Call::new("all")).await.unwrap()
}

/// Asks so many times, ten to a millisecond, and returns how many were admitted.
pub(super) async fn ask_many(limiter: &Limiter, requests: u64) -> u64 {
    let mut admitted = 0;
    for request in 1..=requests {
        admitted += u64::from(ask(limiter).await.is_allowed());
        if request % 10 == 0 {
            sleep(MILLISECOND).await;
        }
    }
    admitted
}

/// What the store has charged under the rule `all`, limit by limit.
pub(super) async fn charged_of_each(limiter: &Limiter) -> Vec<u64> {
    let decision = limiter.peek(&Call::new("all")).await.unwrap();
    decision.limits().chain(decision.shadow_limits()).map(|limit| limit.used()).collect()
}

pub(super) async fn charged(limiter: &Limiter) -> u64 {
    charged_of_each(limiter).await[0]
}

/// Sends requests until the process holds at least 100 units. Returns those spent and those held.
pub(super) async fn warm_up(limiter: &Limiter) -> (u64, u64) {
    let (before, mut spent) = (charged(limiter).await, ask_many(limiter, 1_000).await);
    for _ in 0..100 {
        let held = charged(limiter).await - before - spent;
        if held >= 100 {
            return (spent, held);
        }
        spent += ask_many(limiter, 20).await;
    }
    panic!("no chunk was leased");
}

pub(super) fn calls(store: &Distant) -> u64 {
    store.calls.load(Relaxed)
}
