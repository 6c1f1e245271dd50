//! The policy in force, which a request reads without writing to anything that threads share.

use std::cell::Cell;
use std::sync::Arc;

use arc_swap::ArcSwap;
use thread_local::ThreadLocal;

use super::Active;

type Cache = arc_swap::Cache<Arc<ArcSwap<Active>>, Arc<Active>>;

pub(crate) struct Current {
    latest: Arc<ArcSwap<Active>>,
    /// A thread keeps the policy that it last used until its next request, or the limiter's end.
    threads: ThreadLocal<Kept>,
}

#[derive(Default)]
#[repr(align(128))] // Those of two threads must not share a cache line.
struct Kept(Cell<Option<Cache>>);

impl Current {
    pub(super) fn new(active: Active) -> Self {
        Self { latest: Arc::new(ArcSwap::from_pointee(active)), threads: ThreadLocal::new() }
    }

    pub(super) fn get(&self) -> Arc<Active> {
        self.latest.load_full()
    }

    pub(super) fn set(&self, active: Active) {
        self.latest.store(Arc::new(active));
    }

    #[inline(always)]
    pub(crate) fn reader(&self) -> Reader<'_> {
        let Kept(kept) = self.threads.get_or_default();
        Reader { latest: &self.latest, cache: kept.take(), kept }
    }
}

/// Has its thread's cache on loan. A second one on the thread makes a cache of its own.
pub(crate) struct Reader<'a> {
    latest: &'a Arc<ArcSwap<Active>>,
    cache: Option<Cache>,
    kept: &'a Cell<Option<Cache>>,
}

impl Reader<'_> {
    #[inline(always)]
    pub(crate) fn get(&mut self) -> &Arc<Active> {
        self.cache.get_or_insert_with(|| Cache::new(self.latest.clone())).load()
    }
}

impl Drop for Reader<'_> {
    #[inline(always)]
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
        let read = || Arc::downgrade(limiter.0.active.reader().get());
        let old = read();
        limiter.reload(policy).unwrap();
        assert_eq!((read().strong_count(), old.strong_count()), (2, 0));
    }
}
