//! The warning that a subject is about to run out.

use std::time::SystemTime;

use tower_weir_core::Limit;

use crate::LimitStatus;
use crate::identity::IdentifiedCaller;

pub(crate) type NearLimitHook = Box<dyn Fn(NearLimit) + Send + Sync>;

/// A subject has come near a limit. See
/// [`LimiterBuilder::on_near_limit`](crate::LimiterBuilder::on_near_limit).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NearLimit {
    /// The rule's name.
    pub rule: String,
    /// Whose counter it is, like `client:acme`.
    pub subject: String,
    /// The user whose request it was.
    pub user: Option<String>,
    /// The API client whose request it was.
    pub client: Option<String>,
    /// The organisation whose request it was.
    pub org: Option<String>,
    /// The limit. Its period tells a daily quota from a minute's rate.
    pub limit: Limit,
    /// Units left.
    pub remaining: u64,
    /// When all units are free again.
    pub reset_at: SystemTime,
}

impl NearLimit {
    pub(super) fn new(limit: &LimitStatus<'_>, caller: &IdentifiedCaller) -> Self {
        Self {
            rule: limit.rule().to_owned(),
            subject: limit.subject().to_owned(),
            user: caller.user().map(str::to_owned),
            client: caller.client().map(str::to_owned),
            org: caller.org().map(str::to_owned),
            limit: limit.limit(),
            remaining: limit.remaining(),
            reset_at: limit.usage().resets_at().into(),
        }
    }
}
