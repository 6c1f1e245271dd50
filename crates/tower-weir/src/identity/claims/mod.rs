//! Verified claims, and the caller that they describe.
//!
//! Claims come as any type that is `Serialize`. `wanted` lists the few that the policy names, and
//! `reader` picks those out as the type serializes itself, with no JSON tree in between.

mod reader;
mod wanted;

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;
pub(crate) use wanted::WantedClaims;
pub(super) use wanted::nested_path;

use super::Caller;

/// Claims that the app's own auth layer has verified.
///
/// Put them in the request's extensions, in a layer that runs before the limiter's. If that layer
/// already leaves a type of its own there, use
/// [`LimiterBuilder::claims_from`](crate::LimiterBuilder::claims_from) instead.
///
/// ```
/// let mut request = http::Request::new(());
/// let claims = serde_json::json!({"sub": "alice", "tier": "premium"});
/// request.extensions_mut().insert(tower_weir::Claims::new(claims));
/// ```
#[derive(Clone)]
pub struct Claims(pub(super) Arc<Value>);

impl Claims {
    /// Wraps a JSON object.
    pub fn new(claims: Value) -> Self {
        Self(Arc::new(claims))
    }
}

/// Shows no claim, since some are personal.
impl fmt::Debug for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claims").finish_non_exhaustive()
    }
}

impl WantedClaims {
    /// The caller that `claims` describe, or `None` if they fail to serialize.
    pub(crate) fn read(&self, claims: &impl Serialize) -> Option<Arc<Caller>> {
        reader::read(self, claims)
    }
}
