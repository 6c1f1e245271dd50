//! Who is asking.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use compact_str::CompactString;
use smallvec::SmallVec;
use tower_weir_core::{Limit, TimeZone};

use crate::policy::{IntoLimits, PolicyError, Problem, checked_limits};

/// Who is asking, as far as the app knows.
///
/// A [`Resolver`](crate::Resolver) returns one to add to what the request says. A
/// [`Call`](crate::Call) takes one where there is no request.
#[derive(Clone, Default)]
#[must_use]
pub struct Caller {
    pub(crate) user: Option<CompactString>,
    pub(crate) client: Option<CompactString>,
    pub(crate) org: Option<CompactString>,
    /// In lower case. A rule takes the first that it lists.
    pub(crate) tiers: SmallVec<[CompactString; 1]>,
    pub(crate) roles: SmallVec<[CompactString; 1]>,
    pub(crate) ip: Option<IpAddr>,
    /// Under `separate_issuers`, what the names from claims start with: `iss` and a `#`.
    pub(super) issuer_prefix: Option<Box<str>>,
    pub(crate) billing_day: Option<u8>,
    pub(crate) time_zone: Option<TimeZone>,
    /// Those that key parts name, each with its rank: of several for one name, the lowest counts.
    pub(super) claims: Vec<(Arc<str>, usize, CompactString)>,
    /// By rule name; the last for a rule counts.
    pub(crate) limits: Vec<(String, Vec<Limit>)>,
}

/// An empty name would be one subject for everyone who lacks a name.
fn named(name: impl Into<String>) -> Option<CompactString> {
    Some(name.into()).filter(|name| !name.is_empty()).map(Into::into)
}

/// A tier's name as the policy has it.
pub(super) fn tier_name(text: &str) -> CompactString {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase();
    if text.bytes().all(is_plain) { text.into() } else { text.trim().to_lowercase().into() }
}

impl Caller {
    /// A caller of whom nothing is known.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the user.
    pub fn with_user(self, user: impl Into<String>) -> Self {
        Self { user: named(user), ..self }
    }

    /// Sets the API client.
    pub fn with_client(self, client: impl Into<String>) -> Self {
        Self { client: named(client), ..self }
    }

    /// Sets the organisation.
    pub fn with_org(self, org: impl Into<String>) -> Self {
        Self { org: named(org), ..self }
    }

    /// Sets the tier, in any letter case.
    pub fn with_tier(self, tier: impl Into<String>) -> Self {
        Self { tiers: named(tier_name(&tier.into())).into_iter().collect(), ..self }
    }

    /// Adds a role.
    pub fn with_role(mut self, role: impl Into<String>) -> Self {
        self.roles.extend(named(role));
        self
    }

    /// Sets the client address.
    pub fn with_ip(self, ip: IpAddr) -> Self {
        Self { ip: Some(super::address::canonical(ip)), ..self }
    }

    /// Sets the day of the month on which this caller's calendar months start, or the last day of a
    /// shorter month. A number outside 1 to 31 counts as the nearest within.
    pub fn with_billing_day(self, day: u8) -> Self {
        Self { billing_day: Some(day), ..self }
    }

    /// Sets the zone of this caller's calendar windows, in the place of the policy's and the rule's.
    ///
    /// # Errors
    ///
    /// If it is no IANA name like `Europe/Paris`.
    pub fn with_time_zone(self, name: &str) -> Result<Self, PolicyError> {
        let zone = name.parse().map_err(|error| Problem::new("timezone", error))?;
        Ok(Self { time_zone: Some(zone), ..self })
    }

    /// Gives this caller limits of its own under one rule, in the place of its tier's.
    ///
    /// # Errors
    ///
    /// If they cannot be read, or two have the same period.
    pub fn with_limits(mut self, rule: &str, limits: impl IntoLimits) -> Result<Self, PolicyError> {
        let limits = checked_limits(limits).map_err(|message| Problem::new(rule, message))?;
        self.limits.push((rule.to_owned(), limits));
        Ok(self)
    }

    /// The tier, where no rule is at hand to choose among several.
    pub(crate) fn tier(&self) -> Option<&str> {
        self.tiers.first().map(CompactString::as_str)
    }

    /// Makes the issuer part of the user, client and organisation, as `ISSUER#NAME`.
    pub(super) fn qualify_names(&mut self, issuer: &str) {
        let prefix = issuer.replace('%', "%25").replace('#', "%23") + "#";
        for name in [&mut self.user, &mut self.client, &mut self.org].into_iter().flatten() {
            name.insert_str(0, &prefix);
        }
        self.issuer_prefix = Some(prefix.into());
    }

    pub(super) fn claim(&self, name: &str) -> Option<&str> {
        let named = self.claims.iter().rev().filter(|(own, ..)| **own == *name);
        named.min_by_key(|(_, rank, _)| *rank).map(|(.., value)| value.as_str())
    }

    #[inline]
    pub(crate) fn own_limits(&self, rule: &str) -> Option<&[Limit]> {
        self.limits
            .iter()
            .rfind(|(name, _)| name.eq_ignore_ascii_case(rule))
            .map(|(_, limits)| &limits[..])
    }

    /// This caller, with what `newer` knows put over it.
    pub(crate) fn overlaid(&self, newer: &Self) -> Self {
        let either = |newer: &Option<_>, own: &Option<_>| newer.as_ref().or(own.as_ref()).cloned();
        Self {
            user: either(&newer.user, &self.user),
            client: either(&newer.client, &self.client),
            org: either(&newer.org, &self.org),
            tiers: if newer.tiers.is_empty() { &self.tiers } else { &newer.tiers }.clone(),
            roles: self.roles.iter().chain(&newer.roles).cloned().collect(),
            ip: newer.ip.or(self.ip),
            issuer_prefix: newer.issuer_prefix.as_ref().or(self.issuer_prefix.as_ref()).cloned(),
            billing_day: newer.billing_day.or(self.billing_day),
            time_zone: newer.time_zone.as_ref().or(self.time_zone.as_ref()).cloned(),
            claims: [&self.claims[..], &newer.claims].concat(),
            limits: [&self.limits[..], &newer.limits].concat(),
        }
    }
}

/// Leaves out other claims, since some are personal.
impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller")
            .field("user", &self.user)
            .field("client", &self.client)
            .field("org", &self.org)
            .field("tier", &self.tier())
            .field("roles", &self.roles)
            .field("ip", &self.ip)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
