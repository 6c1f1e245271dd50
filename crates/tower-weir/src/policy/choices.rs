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
