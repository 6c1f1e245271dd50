//! A short cut for the commonest use: one rule admits an anonymous IPv4 caller, in memory.
//!
//! It gives what `flow` would, and leaves everything else to that.

use std::sync::Arc;

use http::Extensions;
use tower_weir_core::{MemoryStore, Verdict};

use super::Active;
use crate::decision::{KeyType, Quota, Receipt, Subject};
use crate::identity::{Dotted, address};
use crate::matching::Match;
use crate::metrics::Meters;
use crate::{Decision, RequestHead};

/// A request for which the short cut is worth a try.
pub(crate) struct Usual<'a> {
    memory: &'a MemoryStore,
    quota: &'a Arc<Quota>,
    key_type: KeyType,
    meters: &'a Meters,
    address: Dotted,
}

impl Active {
    #[inline(always)]
    pub(crate) fn usual(&self, head: &RequestHead<'_>, found: Match) -> Option<Usual<'_>> {
        let (memory, position) = (self.parts.backend.memory.as_ref()?, found.rule as usize);
        let (quota, key_type) =
            self.quotas[position].of_address().filter(|_| self.identifier.is_anonymous(head))?;
        let address =
            address::find_dotted(&self.policy.settings.client_ip, head.peer(), head.headers())?;
        Some(Usual { memory, quota, key_type, meters: &self.meters[position], address })
    }
}

/// A request that has been charged, with a receipt if its response is to get headers.
pub(crate) struct Admitted(pub(crate) Option<Receipt>);

impl Usual<'_> {
    /// Charges the request and leaves its decision in `extensions`, which must hold none yet.
    /// Changes nothing if it returns `None`.
    #[inline(always)]
    pub(crate) fn admit(&self, extensions: &mut Extensions) -> Option<Admitted> {
        match self.quota.limits.len() {
            1 => self.admit_under::<1>(extensions),
            2 => self.admit_under::<2>(extensions),
            _ => None,
        }
    }

    #[inline(never)]
    fn admit_under<const LIMITS: usize>(&self, extensions: &mut Extensions) -> Option<Admitted> {
        let Self { memory, quota, key_type, meters, address } = *self;
        let (rule, subject) = (&quota.rule.rule, Subject::of_dotted(address));
        let (now, usages) =
            memory.charge_open_windows::<LIMITS>(&quota.entry(&subject, rule.cost))?;

        let label = &quota.rule.key_types[key_type as usize];
        meters.of_key_type(&rule.name, rule.shadow, key_type as usize, label).allowed.increment(1);
        meters.of_rule(&rule.name, rule.floor).sample_remaining(now, || {
            let usages = quota.limits.iter().zip(usages);
            usages.map(|(limit, usage)| limit.capacity() - usage.used()).min()
        });
        // Making it twice is quicker than copying it.
        let verdict = || Verdict::charged(now, rule.shadow, usages);
        _ = extensions.get_or_insert_with(|| {
            Decision::of_charge(quota.clone(), subject, key_type, verdict())
        });
        let receipt = || Receipt { quota: quota.clone(), verdict: verdict(), address, key_type };
        Some(Admitted(quota.rule.headers.any().then(receipt)))
    }
}
