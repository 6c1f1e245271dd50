//! Verified claims, and the caller that they describe.

use std::fmt;
use std::sync::Arc;

use serde_json::Value;

use super::Caller;
use crate::policy::Identity;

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
pub struct Claims(Arc<Value>);

impl Claims {
    /// Wraps a JSON object.
    pub fn new(claims: Value) -> Self {
        Self(Arc::new(claims))
    }

    /// Looks a name up as it is, since namespaced claims have dots and slashes; then as a JSON
    /// pointer, or a dotted path.
    fn get(&self, name: &str) -> Option<&Value> {
        let nested = || match name.starts_with('/') {
            true => self.0.pointer(name),
            // Most names are plain, and need no second search.
            false if !name.bytes().any(|byte| byte == b'.') => None,
            false => name.split('.').try_fold(&*self.0, |value, key| value.get(key)),
        };
        self.0.get(name).or_else(nested)
    }

    /// A claim as a key part.
    pub(crate) fn text(&self, name: &str) -> Option<String> {
        match self.get(name)? {
            Value::Bool(flag) => Some(flag.to_string()),
            value => scalar(value),
        }
    }

    pub(super) fn into_caller(self, names: &Identity) -> Caller {
        let first = |names: &[String]| names.iter().find_map(|name| scalar(self.get(name)?));
        let list = |names: &[String]| {
            let values = names.iter().filter_map(|name| self.get(name)).map(|value| match value {
                Value::Array(values) => values.iter().filter_map(scalar).collect(),
                value => Vec::from_iter(scalar(value)),
            });
            values.into_iter().find(|values| !values.is_empty()).unwrap_or_default()
        };
        Caller {
            user: first(&names.user),
            client: first(&names.client),
            org: first(&names.org),
            tier: list(&names.tier).first().map(|tier| tier.trim().to_lowercase()),
            roles: list(&names.roles),
            claims: Some(self),
            ..Caller::default()
        }
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Shows no claim, since some are personal.
impl fmt::Debug for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claims").finish_non_exhaustive()
    }
}
