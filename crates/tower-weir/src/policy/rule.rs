//! One rule, in code.

use std::time::Duration;

use tower_weir_core::{Algorithm, Ban, Limit, TimeZone};

use super::error::FirstProblem;
use super::message::Message;
use super::statuses::Statuses;
use super::{BodyFormat, IntoLimits, KeyPart, OnMissing, OnStoreError, Pattern, limits};

/// Which requests are counted, by what key, against which limits.
///
/// A rule needs a [`limit`](Self::limit), [tiers](Self::tier), or both. Every rule that matches a
/// request applies to it.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Rule {
    pub(crate) name: String,
    pub(crate) matches: Vec<Pattern>,
    pub(crate) except: Vec<Pattern>,
    pub(crate) key: Vec<KeyPart>,
    pub(crate) on_missing: OnMissing,
    /// Here and in `tiers`, an empty list is `unlimited`.
    pub(crate) limit: Option<Vec<Limit>>,
    /// By lower-case name, in order of it.
    pub(crate) tiers: Vec<(String, Vec<Limit>)>,
    pub(crate) algorithm: Option<Algorithm>,
    pub(crate) timezone: Option<TimeZone>,
    pub(crate) cost: u64,
    /// Whether `cost` is an estimate.
    pub(crate) is_estimated: bool,
    pub(crate) max_wait: Option<Duration>,
    pub(crate) refund_on: Statuses,
    pub(crate) reset_on: Statuses,
    pub(crate) ban: Option<Ban>,
    pub(crate) shadow: bool,
    pub(crate) floor: bool,
    pub(crate) lease: bool,
    pub(crate) near_limit: u8,
    pub(crate) messages: Vec<Message>,
    pub(crate) audit_event: String,
    pub(crate) audit_wait: bool,
    pub(crate) ipv4_prefix: Option<u8>,
    pub(crate) ipv6_prefix: Option<u8>,
    pub(crate) body: Option<BodyFormat>,
    pub(crate) on_store_error: Option<OnStoreError>,
    pub(super) problem: FirstProblem,
}

impl Rule {
    /// A rule of this name, which its counters, metrics and headers carry. Renaming a rule starts
    /// its counters afresh; changing only the letter case does not.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            matches: Vec::new(),
            except: Vec::new(),
            key: vec![KeyPart::Actor],
            on_missing: OnMissing::default(),
            limit: None,
            tiers: Vec::new(),
            algorithm: None,
            timezone: None,
            cost: 1,
            is_estimated: false,
            max_wait: None,
            refund_on: Statuses::default(),
            reset_on: Statuses::default(),
            ban: None,
            shadow: false,
            floor: false,
            lease: false,
            near_limit: 10,
            messages: Vec::new(),
            audit_event: "RATE_LIMIT_DENIED".into(),
            audit_wait: false,
            ipv4_prefix: None,
            ipv6_prefix: None,
            body: None,
            on_store_error: None,
            problem: FirstProblem::default(),
        }
    }

    /// The rule's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is a [shadow](Self::shadow).
    pub fn is_shadow(&self) -> bool {
        self.shadow
    }

    /// Whether its units are [leased](Self::lease).
    pub fn is_leased(&self) -> bool {
        self.lease
    }

    /// Whether it has a pattern to [match](Self::matches).
    pub fn has_match(&self) -> bool {
        !self.matches.is_empty()
    }

    /// Whether it has limits by [tier](Self::tier).
    pub fn has_tiers(&self) -> bool {
        !self.tiers.is_empty()
    }

    /// Whether this is one of its tiers, in any letter case.
    #[doc(hidden)]
    pub fn has_tier(&self, name: &str) -> bool {
        let name = name.trim().to_lowercase();
        self.tiers.iter().any(|(own, _)| *own == name)
    }

    /// Whether its cost is an [estimate](Self::estimate).
    pub fn has_estimate(&self) -> bool {
        self.is_estimated
    }

    /// Its [`max_wait`](Self::max_wait), if it has one.
    pub fn longest_wait(&self) -> Option<Duration> {
        self.max_wait
    }

    /// Whether any of its limits is one [in flight](Limit::in_flight).
    pub fn has_in_flight(&self) -> bool {
        self.all_limits().any(|limit| limit.is_in_flight())
    }

    /// The parts of the rule's key.
    pub fn key_parts(&self) -> &[KeyPart] {
        &self.key
    }

    /// Adds a pattern: `PATH`, `METHOD PATH`, `METHOD *` or `*`, with the full path in Axum's
    /// syntax. A rule with none applies only where code attaches or calls it.
    pub fn matches(mut self, pattern: &str) -> Self {
        let pattern = self.problem.note("match", Pattern::parse(pattern));
        self.matches.extend(pattern);
        self
    }

    /// Takes a pattern out of those that the rule [matches](Self::matches).
    pub fn except(mut self, pattern: &str) -> Self {
        let pattern = self.problem.note("except", Pattern::parse(pattern));
        self.except.extend(pattern);
        self
    }

    /// What to count by; [`KeyPart::Actor`] unless set.
    pub fn key(self, parts: impl IntoIterator<Item = KeyPart>) -> Self {
        Self { key: parts.into_iter().collect(), ..self }
    }

    /// What to do when a part of the key is absent; [`OnMissing::Deny`] unless set.
    pub fn on_missing(self, on_missing: OnMissing) -> Self {
        Self { on_missing, ..self }
    }

    /// The limits of every caller whose tier is not listed. Replaces any set before, so give several
    /// as an array.
    pub fn limit(mut self, limits: impl IntoLimits) -> Self {
        self.limit = self.problem.note("limit", limits::checked(limits));
        self
    }

    /// The limits of one tier, whose name may come in any letter case. Replaces any it had.
    pub fn tier(mut self, name: &str, limits: impl IntoLimits) -> Self {
        let name = name.trim().to_lowercase();
        let limits = self.problem.note(&format!("tiers.{name}"), limits::checked(limits));
        self.tiers.retain(|(known, _)| *known != name);
        let position = self.tiers.partition_point(|(known, _)| *known < name);
        self.tiers.splice(position..position, limits.map(|limits| (name, limits)));
        self
    }

    /// The algorithm of each limit that does not name its own.
    pub fn algorithm(self, algorithm: Algorithm) -> Self {
        Self { algorithm: Some(algorithm), ..self }
    }

    /// This rule's own [`PolicyBuilder::timezone`](super::PolicyBuilder::timezone).
    pub fn timezone(mut self, name: &str) -> Self {
        self.timezone = self.problem.note("timezone", name.parse());
        self
    }

    /// The units that a request takes; 1 unless set. Code can
    /// [compute it](crate::LimiterBuilder::cost) instead.
    pub fn cost(self, cost: u64) -> Self {
        Self { cost, is_estimated: false, ..self }
    }

    /// Makes the cost an estimate, which stands until the handler
    /// [reports the true one](crate::Decision::settle).
    pub fn estimate(self, cost: u64) -> Self {
        Self { cost, is_estimated: true, ..self }
    }

    /// Holds a request that would fit within this time, and then admits it. Zero, the default, holds none.
    pub fn max_wait(self, wait: Duration) -> Self {
        Self { max_wait: Some(wait).filter(|wait| !wait.is_zero()), ..self }
    }

    /// Adds a response status (`"422"`) or class (`"5xx"`) that gives the charge back.
    pub fn refund_on(mut self, status: &str) -> Self {
        self.problem.note("refund_on", self.refund_on.add(status));
        self
    }

    /// Adds a response status or class that clears the subject's counters, though not a ban.
    pub fn reset_on(mut self, status: &str) -> Self {
        self.problem.note("reset_on", self.reset_on.add(status));
        self
    }

    /// Shuts out a subject that keeps being denied.
    pub fn ban(self, ban: Ban) -> Self {
        Self { ban: Some(ban), ..self }
    }

    /// A shadow rule is counted, audited and measured, but never denies and never shows in headers.
    pub fn shadow(self, shadow: bool) -> Self {
        Self { shadow, ..self }
    }

    /// A floor is lifted only for internal roles, and counts CORS preflights.
    pub fn floor(self, floor: bool) -> Self {
        Self { floor, ..self }
    }

    /// Has each process charge chunks of units ahead of time and hand them out from memory, for a
    /// limit that very many requests share. The limit is never passed, but a few requests can be
    /// refused before it is reached.
    ///
    /// It needs fixed or calendar windows, with no ban and no `reset_on`. On the memory store it
    /// changes nothing.
    pub fn lease(self, lease: bool) -> Self {
        Self { lease, ..self }
    }

    /// A limit is [near](crate::LimiterBuilder::on_near_limit) when under this percentage of it is
    /// left; 10 unless set, and 0 for never.
    pub fn near_limit(self, percent: u8) -> Self {
        Self { near_limit: percent, ..self }
    }

    /// The message of a denial, in which `{retry_after}` and `{limit}` are filled in.
    pub fn message(mut self, text: &str) -> Self {
        self.messages =
            self.problem.note("message", Message::new(None, text)).into_iter().collect();
        self
    }

    /// Adds the message for callers whose `Accept-Language` asks for this language. The first
    /// message given is the default.
    pub fn message_in(mut self, language: &str, text: &str) -> Self {
        let message = Message::new(Some(language), text).and_then(|new| new.after(&self.messages));
        let message = self.problem.note(&format!("message.{language}"), message);
        self.messages.extend(message);
        self
    }

    /// The `event` of this rule's audit events; `RATE_LIMIT_DENIED` unless set.
    pub fn audit_event(self, name: impl Into<String>) -> Self {
        Self { audit_event: name.into(), ..self }
    }

    /// Whether each denial's event is made durable before the response leaves.
    pub fn audit_wait(self, wait: bool) -> Self {
        Self { audit_wait: wait, ..self }
    }

    /// This rule's own [`ClientIp::ipv4_prefix`](super::ClientIp::ipv4_prefix).
    pub fn ipv4_prefix(self, bits: u8) -> Self {
        Self { ipv4_prefix: Some(bits), ..self }
    }

    /// This rule's own [`ClientIp::ipv6_prefix`](super::ClientIp::ipv6_prefix).
    pub fn ipv6_prefix(self, bits: u8) -> Self {
        Self { ipv6_prefix: Some(bits), ..self }
    }

    /// This rule's own [`PolicyBuilder::body`](super::PolicyBuilder::body).
    pub fn body(self, body: BodyFormat) -> Self {
        Self { body: Some(body), ..self }
    }

    /// This rule's own [`PolicyBuilder::on_store_error`](super::PolicyBuilder::on_store_error).
    pub fn on_store_error(self, choice: OnStoreError) -> Self {
        Self { on_store_error: Some(choice), ..self }
    }

    /// Every limit of every tier, with the algorithm that it has in this rule.
    pub(crate) fn all_limits(&self) -> impl Iterator<Item = Limit> {
        let lists = self.limit.iter().chain(self.tiers.iter().map(|(_, limits)| limits));
        lists.flatten().map(|limit| self.resolve(*limit))
    }

    /// Each list of limits, with the field that holds it.
    pub(super) fn limit_lists(&self) -> impl Iterator<Item = (String, &[Limit])> {
        let tiers = self.tiers.iter().map(|(name, limits)| (format!("tiers.{name}"), &limits[..]));
        self.limit.as_deref().map(|limits| ("limit".to_owned(), limits)).into_iter().chain(tiers)
    }

    /// Whether the limit is too low for even one request. An amount of 0 is meant to admit none.
    pub(crate) fn costs_more_than(&self, limit: &Limit) -> bool {
        limit.amount() > 0 && !limit.is_in_flight() && self.cost > limit.capacity()
    }

    /// A limit with the algorithm that it has in this rule.
    pub(crate) fn resolve(&self, limit: Limit) -> Limit {
        self.algorithm.map_or(limit, |algorithm| limit.or_algorithm(algorithm))
    }
}
