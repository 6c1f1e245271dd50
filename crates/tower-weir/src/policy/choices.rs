//! The settings that are one word out of a few.

/// What a rule does when a part of its key is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnMissing {
    /// Refuses the request, with `identity_missing`.
    #[default]
    Deny,
    /// Puts the client address in the part's place.
    Ip,
    /// Lets the request by.
    Skip,
}

/// What a rule does when the store or a resolver fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnStoreError {
    /// Refuses the request, with status 503.
    #[default]
    Deny,
    /// Lets the request by, uncounted.
    Allow,
    /// Counts in this process's memory, so each process gives the whole limit.
    Local,
}

/// The JSON body of a refusal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BodyFormat {
    /// `{"error_code": …, "message": …, "details": {…}}`
    #[default]
    Contract,
    /// `{"error": {"code": …, "message": …, "detail": null}}`
    Envelope,
    /// `{"error": …, "limit": …, "remaining": …, "resetAt": …}`
    Flat,
    /// RFC 9457 problem details.
    Problem,
    /// `{"errors": [{"message": …, "extensions": {…}}]}`
    Graphql,
}

/// A set of headers that tell callers their limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HeaderFamily {
    /// `RateLimit` and `RateLimit-Policy`, for every limit.
    Ietf,
    /// `X-RateLimit-Limit`, `-Remaining` and `-Reset`, for the tightest limit.
    Legacy,
}

/// A warning that a running limiter logs, once, when its traffic shows that it is set up wrongly.
/// [`PolicyBuilder::silence_warning`](super::PolicyBuilder::silence_warning) turns one off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum SetupCheck {
    /// Callers share the counter of a proxy, or requests have no peer address.
    ClientIp,
    /// Rules depend on who is calling, and callers who send credentials are all anonymous.
    Identity,
    /// A caller has [limits of its own](crate::Caller::with_limits) for a rule that does not exist,
    /// or limits or a calendar that the store cannot keep.
    CallerLimits,
    /// A refused upload from a proxy was left unread.
    Uploads,
}

impl SetupCheck {
    pub(super) const NAMES: [(&str, Self); 4] = [
        ("client_ip", Self::ClientIp),
        ("identity", Self::Identity),
        ("caller_limits", Self::CallerLimits),
        ("uploads", Self::Uploads),
    ];
}

/// Writes the policy file's spelling.
impl std::fmt::Display for SetupCheck {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut names = Self::NAMES.iter().filter(|(_, check)| check == self);
        names.try_for_each(|(name, _)| f.write_str(name))
    }
}
