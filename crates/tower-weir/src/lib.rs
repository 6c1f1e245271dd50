//! An exact rate limiter for Tower and Axum.
//!
//! A [`Policy`] says what is limited. A [`Limiter`] enforces it, as a layer or through direct
//! calls, on counters in memory or in Redis.
//!
//! ```
//! use axum::{Router, routing::post};
//! use tower_weir::RateLimitLayer;
//!
//! let app: Router = Router::new()
//!     .route("/login", post(|| async { "welcome" }))
//!     .layer(RateLimitLayer::per_ip("5/minute")?);
//! # Ok::<(), tower_weir::policy::PolicyError>(())
//! ```
//!
//! Serve it with `into_make_service_with_connect_info::<SocketAddr>()`, so that the layer can see
//! the peer's address.
//!
//! # Where to look
//!
//! | To | See |
//! |---|---|
//! | write rules | [`policy`] |
//! | choose a store, an audit sink or hooks | [`LimiterBuilder`] |
//! | put rules in front of routes | [`layer`] |
//! | say who the caller is | [`Claims`], [`Resolver`] |
//! | read limit and remaining in a handler | [`Decision`] |
//! | limit jobs, resolvers or messages | [`Call`] |
//! | keep a record of denials | [`audit`] |
//! | write a store | [`store`] |
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `axum` | yes | Axum's peer address, full path and route template; the extractor and usage handler |
//! | `yaml` | yes | policy files |
//! | `watch` | yes | reloading the policy file when it changes |
//! | `jwt` | yes | bearer tokens verified here |
//! | `redis` | yes | the Redis store and audit stream |
//! | `tls` | no | `rediss://` |
//! | `jwks` | no | keys from a JWKS URL |
//! | `tonic` | no | tonic's peer address |
//! | `testing` | no | the store conformance suite |

// The way of a request. Each step knows only those before it; `limiter` runs them in order.
//
//   matching -> identity -> decision -> response -> audit, metrics

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod audit;
mod decision;
mod head;
mod identity;
pub mod layer;
mod limiter;
mod log;
mod matching;
mod metrics;
pub mod policy;
mod response;
pub mod store;

pub use decision::{Decision, LimitStatus, Reason, Refusal};
pub use head::RequestHead;
pub use identity::{Caller, Claims, Resolver};
#[doc(no_inline)]
pub use layer::RateLimitLayer;
pub use limiter::{Call, CallError, Explanation, Limiter, LimiterBuilder, NearLimit};
#[doc(no_inline)]
pub use policy::Policy;
pub use response::header_names;
#[doc(no_inline)]
pub use store::MemoryStore;
#[cfg(feature = "redis")]
#[doc(no_inline)]
pub use store::RedisStore;

/// Any error, as hooks return it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
