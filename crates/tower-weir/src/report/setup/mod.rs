//! Spots a set-up under which the limits do not do what the policy says, and says so once.
//!
//! Callers can forge any one request, so no check believes one. Each gathers evidence from many,
//! and falls silent for good once the set-up has been seen to work.

mod claims;
mod evidence;
mod proxy;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::{Arc, Once};

use claims::ClaimsCheck;
use parking_lot::Mutex;
use proxy::ProxyCheck;
use tower_weir_core::{Capability, Store};

use crate::attempt::Attempt;
use crate::decision::{RuleDecision, StoreAnswer};
use crate::identity::{IdentifiedCaller, Identifier};
use crate::plan::KeyType;
use crate::policy::{KeyPart, Settings, SetupCheck};
use crate::{Caller, RequestHead};

/// Names of rules come from the app's database, which may have any number of wrong ones.
const MAX_UNKNOWN_RULES: usize = 16;

pub(crate) struct SetupChecks {
    settings: Arc<Settings>,
    /// The policy's rules, by lower-case name.
    rules: foldhash::HashSet<String>,
    proxy: Arc<ProxyCheck>,
    claims: Arc<ClaimsCheck>,
    said: Arc<AlreadySaid>,
}

struct AlreadySaid {
    no_peer: Once,
    no_body: Once,
    lacking_store: Once,
    unread_upload: Once,
    unknown_rules: Mutex<BTreeSet<String>>,
}

impl SetupChecks {
    /// A reload starts a check afresh only if it changes what the check is about.
    pub(super) fn new(settings: &Arc<Settings>, previous: Option<&Self>) -> Self {
        let proxy = previous.filter(|old| old.settings.client_ip == settings.client_ip);
        let claims = previous.filter(|old| old.settings.identity == settings.identity);
        let nothing_said = || AlreadySaid {
            no_peer: Once::new(),
            no_body: Once::new(),
            lacking_store: Once::new(),
            unread_upload: Once::new(),
            unknown_rules: Mutex::default(),
        };
        Self {
            settings: settings.clone(),
            rules: settings.rules.iter().map(|rule| rule.name.to_ascii_lowercase()).collect(),
            proxy: proxy.map(|old| old.proxy.clone()).unwrap_or_default(),
            claims: claims.map(|old| old.claims.clone()).unwrap_or_default(),
            said: previous.map_or_else(|| Arc::new(nothing_said()), |old| old.said.clone()),
        }
    }

    #[inline]
    pub(super) fn observe(
        &self,
        attempt: &Attempt<'_>,
        identifier: &Identifier,
        caller: &IdentifiedCaller,
        rules: &[RuleDecision],
    ) {
        if let Some(known) = caller.known.as_ref().filter(|known| !known.limits.is_empty()) {
            self.check_own_limits(known);
        }
        if caller.known.is_some() {
            rules
                .iter()
                .filter(|it| it.plan.particulars.is_some())
                .for_each(|it| self.check_store(it));
        }
        let (Some(head), Some(first)) = (&attempt.head, rules.first()) else { return };
        let now = || match &first.answer {
            StoreAnswer::Counted { now, .. } => *now,
            _ => first.plan.compiled().store.clock.now(),
        };
        if caller.ip.is_none() {
            self.check_peer(rules);
        } else if self.proxy.pace.is_due(now)
            && rules.iter().any(counts_by_address)
            && let Some(finding) = self.proxy.look(&self.settings.client_ip, head, now())
        {
            self.warn(SetupCheck::ClientIp, finding);
        }
        if rules.iter().any(|rule| rule.plan.compiled().needs_identity)
            && self.claims.is_due(caller, rules, now)
            && !attempt.names_its_caller()
            && let Some(finding) = self.claims.look(attempt, identifier, rules, now())
        {
            self.warn(SetupCheck::Identity, finding);
        }
    }

    /// For a request that a layer has refused without reading its body.
    pub(crate) fn observe_unread_body(&self, head: &RequestHead<'_>) {
        if !self.said.unread_upload.is_completed()
            && proxy::is_forwarded_upload(&self.settings.client_ip, head)
        {
            let finding = "a refused upload was left unread, and a proxy that is still sending it \
                           answers 502 in the place of the 429; use `Limiter::axum_layer`, \
                           `Limiter::axum_rule` or `AxumLayer::per_ip`";
            self.said.unread_upload.call_once(|| self.warn(SetupCheck::Uploads, finding));
        }
    }

    /// For a request that meets a `body:` rule where nothing has read its body.
    #[cold]
    pub(crate) fn observe_missing_body(&self) {
        self.said.no_body.call_once(|| {
            tracing::error!(
                target: "tower_weir::setup",
                "a rule counts by `body:`, but nothing has read the body, so it refuses every request; \
                 use `Limiter::axum_layer` or `Limiter::axum_rule`, or in a direct call `Call::with_part`"
            );
        });
    }

    fn check_own_limits(&self, caller: &Caller) {
        let is_unknown = |name: &&String| {
            !self.rules.contains(*name) && !self.rules.contains(&name.to_ascii_lowercase())
        };
        for name in caller.limits.iter().map(|(name, _)| name).filter(is_unknown) {
            let mut said = self.said.unknown_rules.lock();
            if said.len() < MAX_UNKNOWN_RULES && said.insert(name.to_ascii_lowercase()) {
                let name = &name[..name.floor_char_boundary(100)];
                let finding = format_args!(
                    "a caller's own limits are ignored, since the policy has no rule named \
                     {name:?}; correct the name in `Caller::with_limits`, or add the rule"
                );
                self.warn(SetupCheck::CallerLimits, finding);
            }
        }
    }

    /// What a policy needs of its store is checked when it loads, but a resolver can ask for more.
    fn check_store(&self, decided: &RuleDecision) {
        let (entry, store) = (decided.plan.entry(), &decided.plan.compiled().store.shared);
        let has_calendar = entry.time_zone().is_some() || entry.billing_day().is_some();
        let needs = [
            (entry.place().is_some(), Capability::InFlight),
            (has_calendar, Capability::LocalCalendar),
        ];
        for (_, lacking) in needs.iter().filter(|(needed, it)| *needed && !store.supports(*it)) {
            self.said.lacking_store.call_once(|| {
                let finding = format_args!(
                    "a caller's own limits or calendar may be ignored, since the store does not \
                     support `Capability::{lacking:?}`; leave them out, or use a store that does"
                );
                self.warn(SetupCheck::CallerLimits, finding);
            });
        }
    }

    fn check_peer(&self, rules: &[RuleDecision]) {
        if rules.iter().any(counts_by_address) && self.is_on(SetupCheck::ClientIp) {
            self.said.no_peer.call_once(|| {
                tracing::error!(
                    target: "tower_weir::setup",
                    "requests have no peer address, so they all share one counter; serve the router with \
                     `into_make_service_with_connect_info::<SocketAddr>()`, or put the peer's `SocketAddr` in each \
                     request's extensions, or behind a Unix socket set `trusted_proxies: any`"
                );
            });
        }
    }

    #[cold]
    fn warn(&self, check: SetupCheck, finding: impl Display) {
        if self.is_on(check) {
            tracing::warn!(
                target: "tower_weir::setup",
                "{finding} (if it is meant to be so, write `silence_warnings: {check}` in the policy)"
            );
        }
    }

    fn is_on(&self, check: SetupCheck) -> bool {
        !self.settings.silenced.contains(&check)
    }
}

fn counts_by_address(decided: &RuleDecision) -> bool {
    decided.plan.key_type == KeyType::Address || decided.rule().key.contains(&KeyPart::Ip)
}
