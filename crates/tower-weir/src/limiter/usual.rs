//! A short cut for the commonest use: one rule admits an anonymous IPv4 caller, in memory.
//!
//! It gives what `flow` would, and leaves everything else to that.

use smallvec::SmallVec;
use tower_weir_core::MemoryStore;

use super::Active;
use crate::decision::{Item, Standing, Subject};
use crate::identity::address;
use crate::matching::Match;
use crate::{Decision, RequestHead};

impl Active {
    /// Changes nothing if it returns `None`.
    #[inline]
    pub(crate) fn admit_usual(&self, head: &RequestHead<'_>, found: Match) -> Option<Decision> {
        let (memory, rule) = (self.parts.backend.memory.as_ref()?, found.rule as usize);
        match self.quotas[rule].of_address()?.0.limits.len() {
            1 => self.admit_under::<1>(memory, head, rule),
            2 => self.admit_under::<2>(memory, head, rule),
            _ => None,
        }
    }

    #[inline(never)]
    fn admit_under<const LIMITS: usize>(
        &self,
        memory: &MemoryStore,
        head: &RequestHead<'_>,
        position: usize,
    ) -> Option<Decision> {
        let (quota, key_type) =
            self.quotas[position].of_address().filter(|_| self.identifier.is_anonymous(head))?;
        let address =
            address::find_ipv4(&self.policy.settings.client_ip, head.peer(), head.headers())?;
        let (rule, subject) = (&quota.rule.rule, Subject::of_ipv4(address));
        let verdict = memory.charge_open_windows::<LIMITS>(&quota.entry(&subject, rule.cost))?;

        let (meters, now) = (&self.meters[position], verdict.time());
        let label = &quota.rule.key_types[key_type as usize];
        meters.of_key_type(&rule.name, rule.shadow, key_type as usize, label).allowed.increment(1);
        meters.of_rule(&rule.name, rule.floor).sample_remaining(now, || {
            let usages = quota.limits.iter().zip(verdict.usages());
            usages.map(|(limit, usage)| limit.capacity() - usage.used()).min()
        });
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
        Some(Decision { items: SmallVec::from_const([item]), refusal: None, caller: None })
    }
}
