//! A caller, as far as the limiter could find out who it is.

use std::net::IpAddr;
use std::sync::Arc;

use super::Caller;

/// All that was found out about the caller of one attempt.
#[derive(Clone, Debug, Default)]
pub(crate) struct IdentifiedCaller {
    /// `None` for a caller of whom only the address is known.
    pub(crate) known: Option<Arc<Caller>>,
    /// Not looked for where the user is known and no rule has a use for it.
    pub(crate) ip: Option<IpAddr>,
    /// A resolver or the key server failed, so the caller may be more than this says.
    pub(crate) lookup_failed: bool,
    pub(crate) not_looked_up: Option<NotLookedUp>,
}

/// Why a resolver was not asked about a value that a handler may well accept. The caller can
/// bring either about, so neither may get it past a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum NotLookedUp {
    /// Too many lookups have come to nothing.
    TooManyMisses,
    /// The request has several values for the resolver's key part, or for the token's cookie.
    SeveralValues,
}

impl IdentifiedCaller {
    #[inline]
    pub(crate) fn user(&self) -> Option<&str> {
        self.known.as_ref()?.user.as_deref()
    }

    #[inline]
    pub(crate) fn client(&self) -> Option<&str> {
        self.known.as_ref()?.client.as_deref()
    }

    pub(crate) fn org(&self) -> Option<&str> {
        self.known.as_ref()?.org.as_deref()
    }

    pub(crate) fn tier(&self) -> Option<&str> {
        self.known.as_ref()?.tier()
    }

    /// What the user's name starts with under `separate_issuers`; else empty.
    pub(crate) fn issuer_prefix(&self) -> &str {
        let issuer = self.known.as_ref().and_then(|known| known.issuer_prefix.as_deref());
        issuer.unwrap_or_default()
    }

    /// This caller, with what `newer` knows put over it.
    pub(super) fn overlaid(self, newer: Arc<Caller>) -> Self {
        let ip = newer.ip.or(self.ip);
        let known = self.known.as_ref().map(|own| Arc::new(own.overlaid(&newer))).unwrap_or(newer);
        Self { known: Some(known), ip, ..self }
    }
}
