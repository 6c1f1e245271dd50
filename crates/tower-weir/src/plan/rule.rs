//! A rule, made ready for requests.

use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use tower_weir_core::{Scope, TimeZone};

use crate::RequestHead;
use crate::metrics::LongRequestMeters;
use crate::policy::{BodyFormat, Families, KeyPart, OnStoreError, Prefixes, Rule, Settings};
use crate::store::GuardedStore;

pub(crate) type CostFn = Arc<dyn Fn(&RequestHead<'_>) -> u64 + Send + Sync>;

/// A rule, with the policy's settings filled in where it has none of its own.
pub(crate) struct CompiledRule {
    /// The rule as the policy has it.
    pub(crate) written: Rule,
    /// The policy, and the rule's position among its rules.
    pub(crate) settings: Arc<Settings>,
    pub(crate) position: usize,
    /// Where its counters are kept, and under what name.
    pub(crate) store: Arc<GuardedStore>,
    pub(crate) scope: Scope,
    pub(crate) store_timeout: Duration,
    pub(crate) on_store_error: OnStoreError,
    pub(super) cost: Option<CostFn>,
    pub(super) prefixes: Prefixes,
    pub(super) time_zone: Option<TimeZone>,
    pub(crate) body: BodyFormat,
    pub(crate) headers: Families,
    /// Whether it matters to this rule who the caller is.
    pub(crate) needs_identity: bool,
    /// Whether it has `refund_on` or `reset_on`.
    pub(crate) settles: bool,
    /// The line that says that its true cost was reported under a wrong name.
    pub(crate) misnamed: Once,
    key_type_labels: [String; 3],
    meters: OnceLock<Box<LongRequestMeters>>,
}

/// What a rule's key came down to for one attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum KeyType {
    /// Its parts, with `actor` being a user.
    Declared,
    /// Its parts, with `actor` being a client.
    Client,
    /// The address stood in for a part.
    Address,
}

impl CompiledRule {
    pub(super) fn new(
        settings: &Arc<Settings>,
        position: usize,
        store: &Arc<GuardedStore>,
        cost: Option<CostFn>,
    ) -> Self {
        let (rule, shared) = (&settings.rules[position], settings.client_ip.prefixes);
        let label = |actor| {
            let kind = |part: &KeyPart| if *part == KeyPart::Actor { actor } else { part.kind() };
            rule.key.iter().map(kind).collect::<Vec<_>>().join("+")
        };
        Self {
            written: rule.clone(),
            settings: settings.clone(),
            position,
            store: store.clone(),
            scope: Scope::new(&settings.namespace, &rule.name),
            store_timeout: settings.store_timeout,
            on_store_error: rule.on_store_error.unwrap_or(settings.on_store_error),
            cost,
            prefixes: Prefixes {
                v4: rule.ipv4_prefix.unwrap_or(shared.v4),
                v6: rule.ipv6_prefix.unwrap_or(shared.v6),
            },
            time_zone: rule.timezone.clone().or_else(|| settings.timezone.clone()),
            body: rule.body.unwrap_or(settings.body),
            headers: settings.headers,
            needs_identity: !rule.tiers.is_empty() || rule.key.iter().any(KeyPart::is_identity),
            settles: !rule.refund_on.is_empty() || !rule.reset_on.is_empty(),
            misnamed: Once::new(),
            meters: OnceLock::new(),
            key_type_labels: [label("user"), label("client"), "ip".to_owned()],
        }
    }

    /// The `key_type` of audit events and metrics, like `user+route`.
    pub(crate) fn label(&self, key_type: KeyType) -> &str {
        &self.key_type_labels[key_type as usize]
    }

    /// The metrics of its places and waits, which go on after a decision has been reported.
    pub(crate) fn meters(&self) -> &LongRequestMeters {
        self.meters.get_or_init(|| Box::new(LongRequestMeters::new(&self.written.name)))
    }

    /// Whether both are one limiter's rule of one name, perhaps from before and after a reload.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.store, &other.store) && self.scope.rule() == other.scope.rule()
    }
}
