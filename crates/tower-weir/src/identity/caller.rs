//! Who is asking.

use std::net::IpAddr;

use tower_weir_core::Limit;

use super::Claims;
use crate::policy::{IntoLimits, PolicyError, Problem, checked_limits};

/// Who is asking, as far as the app knows.
///
/// A [`Resolver`](crate::Resolver) returns one to add to what the request says. A
/// [`Call`](crate::Call) takes one where there is no request.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Caller {
    pub(crate) user: Option<String>,
    pub(crate) client: Option<String>,
    pub(crate) org: Option<String>,
    /// In lower case.
    pub(crate) tier: Option<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) ip: Option<IpAddr>,
    pub(crate) claims: Option<Claims>,
    /// By rule name; the last for a rule counts.
    pub(crate) limits: Vec<(String, Vec<Limit>)>,
}

/// An empty name would be one subject for everyone who lacks a name.
fn named(name: impl Into<String>) -> Option<String> {
    Some(name.into()).filter(|name| !name.is_empty())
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
        Self { tier: named(tier.into().trim().to_lowercase()), ..self }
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

    pub(crate) fn own_limits(&self, rule: &str) -> Option<&[Limit]> {
        self.limits
            .iter()
            .rfind(|(name, _)| name.eq_ignore_ascii_case(rule))
            .map(|(_, limits)| &limits[..])
    }

    /// This caller, with what `newer` knows put over it.
    pub(crate) fn overlaid(&self, newer: &Self) -> Self {
        let either =
            |newer: &Option<String>, own: &Option<String>| newer.as_ref().or(own.as_ref()).cloned();
        Self {
            user: either(&newer.user, &self.user),
            client: either(&newer.client, &self.client),
            org: either(&newer.org, &self.org),
            tier: either(&newer.tier, &self.tier),
            roles: [&self.roles[..], &newer.roles].concat(),
            ip: newer.ip.or(self.ip),
            claims: newer.claims.as_ref().or(self.claims.as_ref()).cloned(),
            limits: [&self.limits[..], &newer.limits].concat(),
        }
    }
}
