//! The policy in force, which a request reads without writing to anything that threads share.

use std::cell::Cell;
use std::sync::Arc;

use arc_swap::ArcSwap;
use thread_local::ThreadLocal;

use super::CompiledPolicy;

type Cache = arc_swap::Cache<Arc<ArcSwap<CompiledPolicy>>, Arc<CompiledPolicy>>;

pub(crate) struct PolicyInForce {
    latest: Arc<ArcSwap<CompiledPolicy>>,
    /// A thread keeps the policy that it last used until its next request, or the limiter's end.
    threads: ThreadLocal<ThreadCache>,
}

#[derive(Default)]
#[repr(align(128))] // Those of two threads must not share a cache line.
struct ThreadCache(Cell<Option<Cache>>);

impl PolicyInForce {
    pub(super) fn new(policy: CompiledPolicy) -> Self {
        Self { latest: Arc::new(ArcSwap::from_pointee(policy)), threads: ThreadLocal::new() }
    }

    pub(super) fn get(&self) -> Arc<CompiledPolicy> {
        self.latest.load_full()
    }

    pub(super) fn set(&self, policy: CompiledPolicy) {
        self.latest.store(Arc::new(policy));
    }

    #[inline]
    pub(crate) fn reader(&self) -> Reader<'_> {
        let ThreadCache(kept) = self.threads.get_or_default();
        Reader { latest: &self.latest, cache: kept.take(), kept }
    }
}

/// Has its thread's cache on loan. A second one on the thread makes a cache of its own.
pub(crate) struct Reader<'a> {
    latest: &'a Arc<ArcSwap<CompiledPolicy>>,
    cache: Option<Cache>,
    kept: &'a Cell<Option<Cache>>,
}

impl Reader<'_> {
    #[inline]
    pub(crate) fn get(&mut self) -> &Arc<CompiledPolicy> {
        self.cache.get_or_insert_with(|| Cache::new(self.latest.clone())).load()
    }
}

impl Drop for Reader<'_> {
    #[inline]
    fn drop(&mut self) {
        self.kept.set(self.cache.take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Rule;
    use crate::{Limiter, Policy};

    #[test]
    fn a_replaced_policy_is_freed_at_the_thread_s_next_request() {
        let policy = Policy::builder().rule(Rule::new("r").limit("1/hour")).build().unwrap();
        let limiter = Limiter::builder(policy.clone()).build().unwrap();
        let read = || Arc::downgrade(limiter.0.policy.reader().get());
        let old = read();
        limiter.reload(policy).unwrap();
        assert_eq!((read().strong_count(), old.strong_count()), (2, 0));
    }
}
