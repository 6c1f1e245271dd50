//! The app's own lookup of a caller.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Caller;
use crate::policy::KeyPart;
use crate::{BoxError, BoxFuture};

type Pending = BoxFuture<'static, Result<Option<Caller>, BoxError>>;

/// Looks a caller up in the app's own database: its identity, tier or limits.
///
/// The lookup gets the value of one key part, such as an API key header or the user, and answers
/// `None` if that is unknown. What it returns is put over what the request already says.
///
/// - Answers are cached, and one value has one lookup in flight. At most 32 run at once.
/// - A lookup that fails, panics, or takes over three quarters of the policy's `store_timeout`, is a
///   failed store to the rules that depend on identity. A slow one runs on for up to ten seconds,
///   and its answer serves later requests.
/// - Where callers choose the value, each address may have 20 lookups come to nothing in ten
///   seconds. All together may have 200 a second, half of which are kept for addresses with no
///   recent miss. Past that, a value not seen before gets no lookup. It is unknown, or a failure if
///   the last lookup failed.
///
/// ```
/// use tower_weir::policy::KeyPart;
/// use tower_weir::{Caller, Resolver};
///
/// let api_key: KeyPart = "header:x-api-key".parse()?;
/// let resolver = Resolver::new(api_key, |key: String| async move {
///     let known = key == "a key from your database";
///     Ok::<_, std::io::Error>(known.then(|| Caller::new().with_client("acme").with_tier("gold")))
/// });
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Resolver {
    pub(super) part: KeyPart,
    pub(super) lookup: Arc<dyn Fn(String) -> Pending + Send + Sync>,
    pub(super) ttl: Duration,
    pub(super) capacity: usize,
}

impl Resolver {
    /// A resolver that calls `lookup` with the value of `part`, for requests that have one.
    ///
    /// An error's text is logged, with the value taken out.
    pub fn new<F, Answer, E>(part: KeyPart, lookup: F) -> Self
    where
        F: Fn(String) -> Answer + Send + Sync + 'static,
        Answer: Future<Output = Result<Option<Caller>, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        let lookup = move |value| -> Pending {
            let answer = lookup(value);
            Box::pin(async move { answer.await.map_err(Into::into) })
        };
        Self { part, lookup: Arc::new(lookup), ttl: Duration::from_secs(60), capacity: 100_000 }
    }

    /// Sets how long an answer is used; a minute unless set. That a value is unknown is believed
    /// for ten seconds at most.
    pub fn with_ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Sets how many answers are kept; 100,000 unless set. Unknown values are kept apart, so that
    /// they cannot push known ones out.
    pub fn with_capacity(self, capacity: usize) -> Self {
        Self { capacity: capacity.max(1), ..self }
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").field("part", &self.part).finish_non_exhaustive()
    }
}
