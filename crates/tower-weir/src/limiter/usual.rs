//! A short cut for the commonest use: one rule admits an anonymous IPv4 caller, in memory.
//!
//! It gives what `flow` would, and leaves everything else to that.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::Extensions;
use smallvec::SmallVec;
use tower_weir_core::MemoryStore;

use super::Active;
use crate::decision::{Item, KeyType, Quota, Standing, Subject};
use crate::identity::address;
use crate::matching::Match;
use crate::metrics::Meters;
use crate::{Decision, RequestHead};

/// A request for which the short cut is worth a try.
pub(crate) struct Usual<'a> {
    memory: &'a MemoryStore,
    quota: &'a Arc<Quota>,
    key_type: KeyType,
    meters: &'a Meters,
    address: Ipv4Addr,
}

impl Active {
    #[inline(always)]
    pub(crate) fn usual(&self, head: &RequestHead<'_>, found: Match) -> Option<Usual<'_>> {
        let (memory, position) = (self.parts.backend.memory.as_ref()?, found.rule as usize);
        let (quota, key_type) =
            self.quotas[position].of_address().filter(|_| self.identifier.is_anonymous(head))?;
        let address =
            address::find_ipv4(&self.policy.settings.client_ip, head.peer(), head.headers())?;
        Some(Usual { memory, quota, key_type, meters: &self.meters[position], address })
    }
}

impl Usual<'_> {
    /// Builds the decision right in `extensions`, which must hold none yet. Changes nothing if it
    /// returns `None`.
    #[inline]
    pub(crate) fn admit<'a>(&self, extensions: &'a mut Extensions) -> Option<&'a Decision> {
        match self.quota.limits.len() {
            1 => self.admit_under::<1>(extensions),
            2 => self.admit_under::<2>(extensions),
            _ => None,
        }
    }

    #[inline(never)]
    fn admit_under<'a, const LIMITS: usize>(
        &self,
        extensions: &'a mut Extensions,
    ) -> Option<&'a Decision> {
        let Self { memory, quota, key_type, meters, address } = *self;
        let (rule, subject) = (&quota.rule.rule, Subject::of_ipv4(address));
        let verdict = memory.charge_open_windows::<LIMITS>(&quota.entry(&subject, rule.cost))?;

        let (label, now) = (&quota.rule.key_types[key_type as usize], verdict.time());
        meters.of_key_type(&rule.name, rule.shadow, key_type as usize, label).allowed.increment(1);
        meters.of_rule(&rule.name, rule.floor).sample_remaining(now, || {
            let usages = quota.limits.iter().zip(verdict.usages());
            usages.map(|(limit, usage)| limit.capacity() - usage.used()).min()
        });
        Some(extensions.get_or_insert_with(|| {
            let item = Item {
                quota: quota.clone(),
                subject,
                cost: rule.cost,
                standing: Standing::Counted { verdict, now, local: false },
                key_type,
                inherited: false,
                stands_in: false,
                undone: None,
            };
            Decision { items: SmallVec::from_const([item]), refusal: None, caller: None }
        }))
    }
}
