//! Where a layer stands: its limiter, and the one rule that it is attached to, if any.

use std::sync::Arc;

use crate::Limiter;

#[derive(Debug)]
pub(super) struct Placement {
    pub(super) limiter: Limiter,
    /// The one rule to apply, or `None` for all that match.
    pub(super) rule: Option<Arc<str>>,
}
