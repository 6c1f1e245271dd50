//! The handle that apps hold, and the order in which a request takes its steps (`flow`).

mod active;
mod builder;
mod call;
mod current;
mod direct;
mod explain;
mod flow;
mod near_limit;
mod reload;
mod report;
#[cfg(feature = "axum")]
mod usage;
mod usual;
#[cfg(feature = "watch")]
mod watch;

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

pub(crate) use active::Active;
pub use builder::LimiterBuilder;
pub use call::{Call, CallError};
use current::Current;
pub use explain::Explanation;
pub(crate) use flow::Step;
pub use near_limit::NearLimit;
use parking_lot::Mutex;
use tower_weir_core::Health;
pub(crate) use usual::Admitted;

use crate::Policy;
use crate::audit::Auditor;
use crate::decision::{Backend, CostFn};
use crate::identity::Sources;
use crate::response::Renderer;

/// Enforces a [`Policy`]. Clones are cheap and share everything.
///
/// It runs on Tokio, with the timer enabled.
///
/// ```
/// use axum::Router;
/// use axum::routing::{get, post};
/// use tower_weir::policy::{KeyPart, Rule};
/// use tower_weir::{Limiter, Policy};
///
/// let policy = Policy::builder()
///     .rule(Rule::new("api").matches("GET *").limit(["60/minute", "1000/day"]))
///     .rule(Rule::new("login").key([KeyPart::Ip]).limit("5/15m").reset_on("2xx"))
///     .build()?;
/// let limiter = Limiter::builder(policy).build()?;
///
/// let app: Router = Router::new()
///     .route("/search", get(|| async { "results" }))
///     .route("/login", post(|| async { "welcome" }).layer(limiter.rule("login")?))
///     .layer(limiter.layer());
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone)]
pub struct Limiter(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) active: Current,
    parts: Arc<Parts>,
    /// The names of the rules that layers are attached to. Also held while reloading.
    attached: Mutex<Vec<Weak<str>>>,
}

/// What the app set up in code. It outlives each policy.
pub(crate) struct Parts {
    backend: Arc<Backend>,
    sources: Arc<Sources>,
    auditor: Option<Arc<Auditor>>,
    /// By lower-case rule name.
    costs: HashMap<String, CostFn>,
    on_near_limit: Option<near_limit::Hook>,
    pub(crate) renderer: Option<Renderer>,
}

impl Limiter {
    /// Starts on a limiter. With nothing more set, it counts in memory and audits to `tracing`.
    pub fn builder(policy: Policy) -> LimiterBuilder {
        LimiterBuilder::new(policy)
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.0.active.get().policy.clone()
    }

    /// Whether the store can be reached, for a readiness probe. It takes no round trip.
    pub fn health(&self) -> Health {
        self.0.parts.backend.store.health()
    }

    /// Finishes what the limiter has pending, which is to hand every queued audit event to the sink.
    /// Await it after the server has stopped.
    ///
    /// Returns `false` if the sink was still busy after five seconds.
    pub async fn flush(&self) -> bool {
        match &self.0.parts.auditor {
            Some(auditor) => auditor.flush().await,
            None => true,
        }
    }

    /// How many denials are in no audit event, because the queue was full or the sink failed.
    pub fn dropped_audit_events(&self) -> u64 {
        self.0.parts.auditor.as_ref().map_or(0, |auditor| auditor.dropped())
    }

    /// Drops what this process's [resolvers](crate::Resolver) have cached for a value, say when a
    /// key is revoked or a plan changes.
    pub fn forget_lookup(&self, value: &str) {
        self.0.parts.sources.resolvers.iter().for_each(|resolver| resolver.forget(value));
    }
}

impl fmt::Debug for Limiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter")
            .field("store", &self.0.parts.backend.store)
            .finish_non_exhaustive()
    }
}
