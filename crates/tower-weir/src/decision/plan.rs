//! What each rule makes of a request, before the store is asked.

use tower_weir_core::Action;

use super::subject::{KeyType, Subject};
use super::{ActiveRule, Item, Quotas, Standing};
use crate::identity::{Doubt, Facts, Found, Who};
use crate::policy::{Bypass, KeyPart, OnMissing, OnStoreError};

impl Quotas {
    /// The limits and cost, for a subject that [`Item::plan`] has yet to name.
    #[inline(always)]
    pub(crate) fn item(&self, facts: &Facts<'_>) -> Item {
        let (rule, input) = (&*self.rule, facts.input);
        let computed = || Some(rule.cost.as_ref()?(input.head.as_ref()?));
        Item {
            quota: self.of(facts.who.caller.as_deref()),
            subject: Subject::new(),
            cost: input.cost.or_else(computed).unwrap_or(rule.rule.cost),
            standing: Standing::Due,
            key_type: KeyType::Declared,
            inherited: false,
            stands_in: false,
            undone: rule.settles.then(Default::default),
        }
    }
}

impl Item {
    /// Names the subject, and says whether the store is to be asked.
    #[inline(always)]
    pub(crate) fn plan(
        &mut self,
        rule: &ActiveRule,
        facts: &Facts<'_>,
        bypass: &Bypass,
        action: Action,
    ) {
        let lookup_failed = facts.who.incomplete && rule.needs_identity;
        let doubt = facts.who.doubt.filter(|_| rule.needs_identity);
        let on_missing = match rule.rule.on_missing {
            // Local counting goes on with what is known, and at worst that is the address.
            _ if lookup_failed && rule.on_store_error == OnStoreError::Local => OnMissing::Ip,
            OnMissing::Skip if doubt == Some(Doubt::Withheld) => OnMissing::Ip,
            on_missing => on_missing,
        };
        match (facts.input.subject, &rule.rule.key[..]) {
            (Some(subject), _) => self.subject.push(subject),
            (None, key) if doubt == Some(Doubt::TwoValues) => {
                self.standing =
                    Standing::Missing(key.iter().position(KeyPart::is_identity).unwrap_or(0))
            }
            (None, [KeyPart::Ip]) if facts.who.ip.is_some() => {
                self.subject.push_address(facts.who.ip, rule.prefixes)
            }
            (None, _) => self.name_subject(rule, facts, on_missing),
        }

        // With the address standing in, only a part with two values is missing. It has no subject
        // to count locally, so it stays refused.
        let has_two_values = (on_missing == OnMissing::Ip || doubt == Some(Doubt::TwoValues))
            && facts.input.head.is_some()
            && matches!(self.standing, Standing::Missing(_));
        let is_bypassed = rule.has_bypass && is_bypassed(bypass, facts.who, rule.rule.floor);
        if lookup_failed && !has_two_values && !is_bypassed {
            self.standing = Standing::Failed;
        } else if action == Action::Reset {
            // Counters from before a bypass or an unlimited tier can still be cleared.
        } else if is_bypassed {
            self.standing = Standing::Bypassed;
        } else if self.quota.limits.is_empty() && matches!(self.standing, Standing::Due) {
            self.standing = Standing::Unlimited;
        }
    }

    fn name_subject(&mut self, rule: &ActiveRule, facts: &Facts<'_>, on_missing: OnMissing) {
        let who = facts.who;
        let user = who.get(|caller| &caller.user);
        for (position, declared) in rule.rule.key.iter().enumerate() {
            if position > 0 {
                self.subject.push("|");
            }
            let (part, key_type) = match declared {
                KeyPart::Actor if user.is_some() => (&KeyPart::User, KeyType::Declared),
                KeyPart::Actor if who.get(|caller| &caller.client).is_some() => {
                    (&KeyPart::Client, KeyType::Client)
                }
                KeyPart::Actor => (&KeyPart::Ip, KeyType::Address),
                part => (part, KeyType::Declared),
            };
            self.key_type = self.key_type.max(key_type);
            let found = match part {
                KeyPart::Ip if who.ip.is_some() || facts.input.head.is_some() => {
                    self.push_address(rule, who);
                    continue;
                }
                KeyPart::Pair(_) if user.is_none() => Found::Absent,
                part => facts.value(part),
            };
            match (found, on_missing) {
                (Found::Value(value), _) => {
                    self.subject.push_part(part, &value, user.unwrap_or_default())
                }
                (Found::Absent, OnMissing::Ip)
                    if who.ip.is_some() || facts.input.head.is_some() =>
                {
                    self.key_type = KeyType::Address;
                    self.stands_in = rule.rule.on_missing == OnMissing::Skip
                        && who.doubt == Some(Doubt::Withheld);
                    self.push_address(rule, who);
                }
                (found, on_missing) => {
                    // A request with two values has one that a handler will use, so it is not let by.
                    let skip = matches!(found, Found::Absent) && on_missing == OnMissing::Skip;
                    self.standing = if skip {
                        Standing::Skipped(position)
                    } else {
                        Standing::Missing(position)
                    };
                    return self.subject = Subject::new();
                }
            }
        }
    }

    #[inline]
    fn push_address(&mut self, rule: &ActiveRule, who: &Who) {
        if who.ip.is_none() {
            rule.backend.warn_of_no_peer();
        }
        self.subject.push_address(who.ip, rule.prefixes);
    }
}

fn is_bypassed(bypass: &Bypass, who: &Who, is_floor: bool) -> bool {
    let by_caller = who.caller.as_deref().is_some_and(|caller| {
        let is_in = |names: &std::collections::BTreeSet<String>, name: &Option<String>| {
            name.as_ref().is_some_and(|name| names.contains(name))
        };
        caller.roles.iter().any(|role| {
            bypass.internal_roles.contains(role) || !is_floor && bypass.roles.contains(role)
        }) || !is_floor
            && (is_in(&bypass.users, &caller.user) || is_in(&bypass.clients, &caller.client))
    });
    by_caller
        || !is_floor
            && who.ip.is_some_and(|ip| bypass.ips.iter().any(|network| network.contains(&ip)))
}
