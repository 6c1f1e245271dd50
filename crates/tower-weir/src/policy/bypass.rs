//! Who is not limited.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::client_ip::network;
use super::error::FirstProblem;

/// Callers that rules let by uncounted. Names are compared exactly, letter case included.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Bypass {
    pub(crate) roles: BTreeSet<String>,
    pub(crate) users: BTreeSet<String>,
    pub(crate) clients: BTreeSet<String>,
    pub(crate) ips: Vec<IpNet>,
    pub(crate) internal_roles: BTreeSet<String>,
    pub(super) problem: FirstProblem,
}

impl Bypass {
    /// Nobody.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lifts every rule but the floors for callers with this role.
    pub fn role(mut self, role: impl Into<String>) -> Self {
        self.roles.insert(role.into());
        self
    }

    /// Lifts every rule but the floors for this user.
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.users.insert(user.into());
        self
    }

    /// Lifts every rule but the floors for this client.
    pub fn client(mut self, client: impl Into<String>) -> Self {
        self.clients.insert(client.into());
        self
    }

    /// Lifts every rule but the floors for this client address, or a network like `10.0.0.0/8`.
    pub fn ip(mut self, address: &str) -> Self {
        let network = self.problem.note("ips", network(address));
        self.ips.extend(network);
        self
    }

    /// Lifts every rule, the floors too, for callers with this role.
    pub fn internal_role(mut self, role: impl Into<String>) -> Self {
        self.internal_roles.insert(role.into());
        self
    }
}
