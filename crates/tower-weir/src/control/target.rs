//! Whom a change is for.

/// Whom an override or a block is for. Names are compared exactly, letter case included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target(pub(crate) Named);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Named {
    User(String),
    Client(String),
    Org(String),
    Ip(String),
    Subject(String),
    Everyone,
}

impl Target {
    /// A user.
    pub fn user(name: impl Into<String>) -> Self {
        Self(Named::User(name.into()))
    }

    /// An API client.
    pub fn client(name: impl Into<String>) -> Self {
        Self(Named::Client(name.into()))
    }

    /// An organisation.
    pub fn org(name: impl Into<String>) -> Self {
        Self(Named::Org(name.into()))
    }

    /// A client address, which stands for all that the policy counts with it: by default an IPv6
    /// address's /56. A block takes a network too, like `203.0.113.0/24`.
    pub fn ip(address: impl Into<String>) -> Self {
        Self(Named::Ip(address.into()))
    }

    /// A subject, as an audit event spells it. A block takes only that of one user, client,
    /// organisation or address.
    pub fn subject(subject: impl Into<String>) -> Self {
        Self(Named::Subject(subject.into()))
    }

    /// Every subject of a rule that has no override of its own. It cannot be blocked.
    pub fn everyone() -> Self {
        Self(Named::Everyone)
    }
}
