//! The handle that apps hold, and the order in which a request takes its steps (`flow`).

mod builder;
mod call;
mod compiled;
mod control;
mod direct;
mod explain;
mod flow;
#[cfg(feature = "axum")]
mod handler;
mod in_force;
mod needs;
mod reload;
#[cfg(feature = "axum")]
mod usage;
#[cfg(feature = "watch")]
mod watch;
mod wiring;

use std::fmt;
use std::sync::{Arc, Weak};

pub use builder::LimiterBuilder;
pub use call::{Call, CallError};
pub(crate) use compiled::CompiledPolicy;
pub use explain::Explanation;
pub(crate) use flow::Progress;
use in_force::PolicyInForce;
use parking_lot::Mutex;
use tower_weir_core::{Health, Store};
use wiring::Wiring;

use crate::Policy;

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
///     .rule(Rule::new("login").key([KeyPart::Ip]).limit("5/15m").refund_on("2xx"))
///     .build()?;
/// let limiter = Limiter::builder(policy).build()?;
///
/// let app: Router = Router::new()
///     .route("/search", get(|| async { "results" }))
///     .route("/login", post(|| async { "welcome" }).layer(limiter.axum_rule("login")?))
///     .layer(limiter.axum_layer());
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone)]
pub struct Limiter(pub(crate) Arc<LimiterState>);

pub(crate) struct LimiterState {
    pub(crate) policy: PolicyInForce,
    wiring: Arc<Wiring>,
    /// The bytes of request bodies that are held for `body:` rules.
    #[cfg(feature = "axum")]
    pub(crate) buffered: Arc<std::sync::atomic::AtomicUsize>,
    /// The names of the rules that layers are attached to. Also held while reloading.
    attached: Mutex<Vec<Weak<str>>>,
}

impl Limiter {
    /// Starts on a limiter. With nothing more set, it counts in memory and audits to `tracing`.
    pub fn builder(policy: Policy) -> LimiterBuilder {
        LimiterBuilder::new(policy)
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.0.policy.get().policy.clone()
    }

    /// Whether the store can be reached, for a readiness probe. It takes no round trip.
    pub fn health(&self) -> Health {
        self.0.wiring.store.shared.health()
    }

    /// Finishes what the limiter has pending. Await it after the server has stopped.
    ///
    /// It waits for the refunds, true costs and freed places that are on their way to the store,
    /// gives [leased](crate::policy::Rule::lease) units back, and hands every queued audit event to
    /// the sink.
    ///
    /// Returns `false` if the sink was still busy after five seconds.
    pub async fn flush(&self) -> bool {
        self.0.wiring.store.errands.finish().await;
        self.0.wiring.store.shared.give_all_back().await;
        match &self.0.wiring.listeners.auditor {
            Some(auditor) => auditor.flush().await,
            None => true,
        }
    }

    /// How many denials are in no audit event, because the queue was full or the sink failed.
    pub fn dropped_audit_events(&self) -> u64 {
        self.0.wiring.listeners.auditor.as_ref().map_or(0, |auditor| auditor.dropped())
    }

    /// Drops what this process's [resolvers](crate::Resolver) have cached for a value, say when a
    /// key is revoked or a plan changes.
    pub fn forget_lookup(&self, value: &str) {
        self.0.wiring.sources.resolvers.iter().for_each(|resolver| resolver.forget(value));
    }
}

impl fmt::Debug for Limiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter")
            .field("store", &self.0.wiring.store.shared)
            .finish_non_exhaustive()
    }
}
