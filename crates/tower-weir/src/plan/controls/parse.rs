//! From a stored record to what it does under one policy.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use percent_encoding::percent_decode_str;
use tower_weir_core::{ControlRecord, Limit, Timestamp};

use super::networks::BlockedNetwork;
use super::variants::Variants;
use crate::Caller;
use crate::control::{Control, EVERYONE, NAMED_KINDS};
use crate::plan::Subject;
use crate::plan::tiers::{TierLimits, Tiers};

pub(super) enum Parsed {
    Override { position: usize, subject: Box<[u8]>, of_subject: Override },
    Name { kind: usize, name: Arc<str>, control: Arc<Control> },
    Network(Arc<BlockedNetwork>),
}

#[derive(Clone)]
pub(super) struct Override {
    pub(super) control: Arc<Control>,
    pub(super) until: Timestamp,
    effect: Effect,
}

#[derive(Clone)]
enum Effect {
    Limits(Arc<TierLimits>),
    Shadow(Arc<Tiers>),
}

impl Override {
    /// A reload can raise the rule's cost.
    fn is_below_cost(&self) -> bool {
        let Effect::Limits(tier) = &self.effect else { return false };
        let rule = &tier.rule;
        rule.cost.is_none() && tier.limits.iter().any(|limit| rule.written.costs_more_than(limit))
    }

    pub(super) fn limits_of(&self, caller: Option<&Caller>) -> Arc<TierLimits> {
        match &self.effect {
            Effect::Limits(limits) => limits.clone(),
            Effect::Shadow(tiers) => tiers.limits_of(caller),
        }
    }
}

pub(super) struct Parser<'a> {
    rules: &'a [Tiers],
    variants: &'a Variants,
    /// So that like overrides share their limits.
    limits: HashMap<(usize, Vec<Limit>), Arc<TierLimits>>,
}

impl<'a> Parser<'a> {
    pub(super) fn new(rules: &'a [Tiers], variants: &'a Variants) -> Self {
        Self { rules, variants, limits: HashMap::default() }
    }

    /// Warns of each record that cannot do what was meant, unless its text was on the page before.
    pub(super) fn page(&mut self, page: &[ControlRecord], known: &HashSet<&str>) -> Arc<[Parsed]> {
        let parse = |record: &ControlRecord| {
            let parsed = self.record(record);
            match &parsed {
                _ if known.contains(record.text()) => {}
                None => tracing::warn!(
                    name = record.id(),
                    "an override or block is not heeded: its rule is gone or has another key, or \
                     it is damaged or from a later release; lift it, or deploy what it was made for"
                ),
                Some(Parsed::Override { of_subject, .. }) if of_subject.is_below_cost() => {
                    tracing::warn!(
                        name = record.id(),
                        "an override admits nothing, since a request now costs more than its limit; \
                         raise it or lift it"
                    )
                }
                Some(_) => {}
            }
            parsed
        };
        page.iter().filter_map(parse).collect()
    }

    fn record(&mut self, record: &ControlRecord) -> Option<Parsed> {
        let control = Arc::new(Control::from_record(record)?);
        let Some(name) = &control.rule else {
            return Some(match control.subject.split_once(':')? {
                ("ip", text) => {
                    let network = crate::policy::network(text).ok()?;
                    Parsed::Network(Arc::new(BlockedNetwork { network, control }))
                }
                (kind, name) => {
                    let kind = NAMED_KINDS.iter().position(|known| *known == kind)?;
                    let name = percent_decode_str(name).decode_utf8_lossy().into();
                    Parsed::Name { kind, name, control }
                }
            });
        };
        let mut rules = self.rules.iter().map(Tiers::rule);
        let rule = rules.find(|rule| rule.written.name.eq_ignore_ascii_case(name))?;
        if control.subject != EVERYONE && !Subject::can_be_of(&rule.written, &control.subject) {
            return None;
        }
        let effect = if control.shadow {
            Effect::Shadow(self.variants.shadow(rule))
        } else {
            let shared = self.limits.entry((rule.position, control.limits.clone()));
            Effect::Limits(
                shared.or_insert_with(|| TierLimits::new(rule, None, &control.limits)).clone(),
            )
        };
        Some(Parsed::Override {
            position: rule.position,
            subject: control.subject.as_bytes().into(),
            of_subject: Override { until: record.until(), effect, control },
        })
    }
}
