//! `weir check --redis`: whether a server can do all that a policy asks of it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use tower_weir::policy::{Bypass, OnStoreError, Rule};
use tower_weir::store::{Capability, Operation, Reply, Store, StoreError, StoreErrorKind};
use tower_weir::{Call, CallError, Limiter, Policy, RedisStore};

use crate::setup;

/// Returns advice on what works but had better be changed.
#[tokio::main(flavor = "current_thread")]
pub(super) async fn try_policy(policy: &Policy, url: &str) -> anyhow::Result<Vec<String>> {
    // Every rule must reach the store, and no failure may be covered up.
    let strict = |rule: Rule| rule.on_store_error(OnStoreError::Deny).shadow(false);
    let policy = (policy.rules().iter())
        .fold(policy.to_builder(), |policy, rule| policy.edit_rule(rule.name(), strict))
        .bypass(Bypass::new())
        .build()?;
    let subject =
        format!("weir-check:{}:{:?}", std::process::id(), SystemTime::UNIX_EPOCH.elapsed()?);
    let call = |rule| Call::new(Rule::name(rule)).with_subject(&subject);

    let listener = Arc::new(Listener::default());
    let rehearsal = limiter(&policy, listener.clone())?;
    for rule in policy.rules() {
        drop(rehearsal.peek(&call(rule)).await?);
    }
    let (namespace, timeout) =
        listener.0.get().cloned().unwrap_or_else(|| ("weir".into(), Duration::ZERO));

    let store = RedisStore::connect(url).await?;
    let advice = store.check(&namespace).await?;
    let limiter = limiter(&policy, store)?;
    for rule in policy.rules() {
        let tried = async {
            drop(limiter.record(&call(rule)).await?);
            drop(limiter.refund(&call(rule)).await?);
            limiter.reset(&call(rule)).await.map(drop)
        };
        let explained = tried.await.map_err(|error| match error {
            CallError::Store(cause) if cause.kind() == StoreErrorKind::Timeout => {
                anyhow!(
                    "Redis took over {timeout:?}; raise `store_timeout`, or use a nearer server"
                )
            }
            error => error.into(),
        });
        explained.with_context(|| format!("rule {}", rule.name()))?;
    }
    Ok(advice)
}

fn limiter(policy: &Policy, store: impl Store) -> anyhow::Result<Limiter> {
    Ok(setup::offline(policy).ignore_bearer_tokens().store(store).build()?)
}

/// A store that only notes the namespace and the time that a limiter gives it.
#[derive(Debug, Default)]
struct Listener(OnceLock<(String, Duration)>);

impl Store for Listener {
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        if let Some(entry) = operation.entries().first() {
            self.0.get_or_init(|| (entry.scope().namespace().to_owned(), operation.timeout()));
        }
        Reply::ready(Err(StoreError::new(StoreErrorKind::Unavailable, "it keeps no counters")))
    }

    /// Whether the policy asks too much is for the real store to say.
    fn supports(&self, _: Capability) -> bool {
        true
    }
}
