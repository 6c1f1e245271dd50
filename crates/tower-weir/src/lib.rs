//! An exact rate limiter for Tower and Axum.
//!
//! A [`Policy`] says what is limited. A [`Limiter`] enforces it, as a layer or through direct
//! calls, on counters in memory or in Redis.
//!
//! ```
//! use axum::{Router, routing::post};
//! use tower_weir::AxumLayer;
//!
//! let app: Router = Router::new()
//!     .route("/login", post(|| async { "welcome" }))
//!     .layer(AxumLayer::per_ip("5/minute")?);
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
//! | limit streams, and costs that are known late | [`Decision::take_place`], [`Decision::settle`] |
//! | limit jobs, resolvers or messages | [`Call`] |
//! | raise a limit or block a caller, for a while | [`control`] |
//! | keep a record of denials | [`audit`] |
//! | write a store | [`store`] |
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `axum` | yes | `AxumLayer`; Axum's peer address, full path and route template; the extractor and usage handler |
//! | `yaml` | yes | policy files |
//! | `watch` | yes | reloading the policy file when it changes |
//! | `jwt` | yes | bearer tokens verified here |
//! | `redis` | yes | the Redis store and audit stream |
//! | `tls` | no | `rediss://` |
//! | `jwks` | no | keys from a JWKS URL |
//! | `tonic` | no | tonic's peer address |
//! | `testing` | no | the store conformance suite |

// The way of a request, with a folder for each step. A step knows only those before it.
//
//   matching -> identity -> plan -> ask -> respond -> [handler] -> settle
//                                      \-> report
//
// `layer/deciding.rs` matches a request and hands it, as an `attempt`, to `limiter/flow.rs`, which
// runs the steps that make a `decision`. `layer/future.rs` then responds and settles. `policy` is
// what the user wrote, and `wait` asks again for rules with `max_wait`.

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod ask;
mod attempt;
pub mod audit;
pub mod control;
mod decision;
mod head;
mod identity;
pub mod layer;
mod limiter;
mod log;
mod matching;
mod metrics;
mod plan;
pub mod policy;
mod report;
mod respond;
mod settle;
pub mod store;
mod time_text;
mod wait;

pub use decision::{Decision, InFlight, LimitStatus, Reason, Refusal};
pub use head::RequestHead;
pub use identity::{BufferedBody, Caller, Claims, Resolver};
#[cfg(feature = "axum")]
#[doc(no_inline)]
pub use layer::AxumLayer;
#[doc(no_inline)]
pub use layer::RateLimitLayer;
pub use limiter::{Call, CallError, Explanation, Limiter, LimiterBuilder};
#[doc(no_inline)]
pub use policy::Policy;
pub use report::NearLimit;
pub use respond::header_names;
pub use settle::Settling;
#[doc(no_inline)]
pub use store::MemoryStore;
#[cfg(feature = "redis")]
#[doc(no_inline)]
pub use store::RedisStore;

/// Any error, as hooks return it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
