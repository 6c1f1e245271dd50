//! A rule made ready for requests, with all that can be worked out beforehand.

use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderValue;
use smallvec::SmallVec;
use tower_weir_core::{Algorithm, Entry, Limit, Scope};

use super::Backend;
use super::subject::{KeyType, Subject};
use crate::policy::{
    BodyFormat, Bypass, Families, KeyPart, OnStoreError, Prefixes, Rule, Settings,
};
use crate::{Caller, RequestHead};

pub(crate) type CostFn = Arc<dyn Fn(&RequestHead<'_>) -> u64 + Send + Sync>;

/// A rule, with the policy's settings filled in where it has none of its own.
pub(crate) struct ActiveRule {
    pub(crate) rule: Rule,
    /// In the policy.
    pub(crate) position: usize,
    pub(crate) scope: Scope,
    pub(crate) backend: Arc<Backend>,
    pub(crate) timeout: std::time::Duration,
    pub(crate) cost: Option<CostFn>,
    pub(crate) prefixes: Prefixes,
    pub(crate) body: BodyFormat,
    pub(crate) headers: Families,
    pub(crate) on_store_error: OnStoreError,
    /// Whether it matters to this rule who the caller is.
    pub(crate) needs_identity: bool,
    /// Whether it has `refund_on` or `reset_on`.
    pub(crate) settles: bool,
    pub(super) has_bypass: bool,
    pub(crate) key_types: [String; 3],
}

impl ActiveRule {
    /// Whether both are one limiter's rule of one name, perhaps from before and after a reload.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.backend, &other.backend) && self.scope.rule() == other.scope.rule()
    }
}

/// The limits that one rule gives one tier.
pub(crate) struct Quota {
    pub(crate) rule: Arc<ActiveRule>,
    /// `None` for the rule's `limit`, or a caller's own.
    pub(crate) tier: Option<String>,
    pub(crate) limits: SmallVec<[Limit; 2]>,
    pub(crate) labels: Vec<Label>,
}

/// The words for one limit.
pub(crate) struct Label {
    /// Like `per_15m`.
    pub(crate) limit_type: String,
    /// Like `login.per_15m`.
    pub(crate) name: String,

    /// Its item of `RateLimit-Policy`.
    pub(crate) policy: HeaderValue,
}

impl Quota {
    fn new(rule: &Arc<ActiveRule>, tier: Option<&str>, limits: &[Limit]) -> Arc<Self> {
        let limits: SmallVec<_> = limits.iter().map(|limit| rule.rule.resolve(*limit)).collect();
        let label = |limit: &Limit| {
            let limit_type = format!("per_{}", limit.period());
            let name = format!("{}.{limit_type}", rule.rule.name);
            let policy = format!(
                "\"{name}\";q={};w={}",
                limit.amount(),
                limit.period().duration().as_secs()
            );
            // A rule's name has been checked to be plain ASCII.
            let policy = HeaderValue::try_from(policy).unwrap_or(HeaderValue::from_static(""));
            Label { limit_type, name, policy }
        };
        Arc::new(Self {
            rule: rule.clone(),
            tier: tier.map(str::to_owned),
            labels: limits.iter().map(label).collect(),
            limits,
        })
    }

    #[inline(always)]
    pub(crate) fn entry<'a>(&'a self, subject: &'a Subject, cost: u64) -> Entry<'a> {
        let rule = &self.rule.rule;
        Entry::new(&self.rule.scope, subject.as_bytes(), &self.limits)
            .with_cost(cost)
            .with_ban(rule.ban)
            .with_shadow(rule.shadow)
            .with_near_limit(rule.near_limit)
    }
}

/// One rule's quota for each tier.
pub(crate) struct Quotas {
    pub(crate) rule: Arc<ActiveRule>,
    tiers: HashMap<String, Arc<Quota>>,
    otherwise: Arc<Quota>,
    by_address: Option<KeyType>,
}

impl Quotas {
    pub(crate) fn new(
        settings: &Settings,
        position: usize,
        backend: &Arc<Backend>,
        cost: Option<CostFn>,
    ) -> Self {
        let own = &settings.rules[position];
        let shared = settings.client_ip.prefixes;
        let rule = Arc::new(ActiveRule {
            rule: own.clone(),
            position,
            scope: Scope::new(&settings.namespace, &own.name),
            backend: backend.clone(),
            timeout: settings.store_timeout,
            cost,
            prefixes: Prefixes {
                v4: own.ipv4_prefix.unwrap_or(shared.v4),
                v6: own.ipv6_prefix.unwrap_or(shared.v6),
            },
            body: own.body.unwrap_or(settings.body),
            headers: settings.headers,
            on_store_error: own.on_store_error.unwrap_or(settings.on_store_error),
            needs_identity: !own.tiers.is_empty() || own.key.iter().any(KeyPart::is_identity),
            settles: !own.refund_on.is_empty() || !own.reset_on.is_empty(),
            has_bypass: settings.bypass != Bypass::default(),
            key_types: KeyType::labels(&own.key),
        });
        let tiers: HashMap<_, _> = own
            .tiers
            .iter()
            .map(|(name, limits)| (name.clone(), Quota::new(&rule, Some(name), limits)))
            .collect();
        let of_default_tier = settings
            .default_tier
            .as_ref()
            .and_then(|name| tiers.get(name))
            .filter(|_| own.limit.is_none());
        let otherwise = of_default_tier
            .cloned()
            .unwrap_or_else(|| Quota::new(&rule, None, own.limit.as_deref().unwrap_or_default()));
        let is_window =
            |limit: &Limit| matches!(limit.algorithm(), Algorithm::Fixed | Algorithm::Calendar);
        let is_plain = rule.cost.is_none()
            && rule.prefixes.v4 == 32
            && !rule.settles
            && settings.bypass.ips.is_empty()
            && otherwise.limits.iter().all(is_window);
        let by_address = match own.key[..] {
            [KeyPart::Ip] if is_plain => Some(KeyType::Declared),
            [KeyPart::Actor] if is_plain => Some(KeyType::Address),
            _ => None,
        };
        Self { rule, tiers, otherwise, by_address }
    }

    /// The quota of an anonymous caller, if nothing counts but windows on its whole address.
    #[inline]
    pub(crate) fn of_address(&self) -> Option<(&Arc<Quota>, KeyType)> {
        Some((&self.otherwise, self.by_address?))
    }

    #[inline(always)]
    pub(super) fn of(&self, caller: Option<&Caller>) -> Arc<Quota> {
        caller.map_or_else(|| self.otherwise.clone(), |caller| self.of_known(caller))
    }

    fn of_known(&self, caller: &Caller) -> Arc<Quota> {
        match caller.own_limits(&self.rule.rule.name) {
            Some(limits) => Quota::new(&self.rule, None, limits),
            None => caller
                .tier
                .as_ref()
                .and_then(|tier| self.tiers.get(tier))
                .unwrap_or(&self.otherwise)
                .clone(),
        }
    }
}
