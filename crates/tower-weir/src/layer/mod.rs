//! The limiter as Tower middleware, for Axum, hyper and tonic.
//!
//! It comes in two forms, which decide alike. In an Axum app use `AxumLayer`, from
//! `Limiter::axum_layer`: it also reads the body of a refused request, without which a proxy in
//! front may turn the 429 into a 502. [`RateLimitLayer`] never touches a body, and so takes any type
//! of one.
//!
//! A refusal is a response, made before the inner service is called. The inner service's error type
//! is left alone. A request that is cancelled, or whose handler fails or panics, keeps its charge,
//! though not its place in flight.
//!
//! Put the layer inside those for auth, CORS, request ids and tracing, so that it sees claims and
//! its refusals get their headers. Layers can nest: a rule is charged once however many of them
//! it is met in, and a refusal by an inner one gives back what the outer ones charged. Keep
//! a retry layer from between two of them, since it would repeat a request that has been given back.
//!
//! ```
//! use std::convert::Infallible;
//! use std::net::SocketAddr;
//!
//! use http::{Request, Response};
//! use tower::{Layer, ServiceExt, service_fn};
//! use tower_weir::RateLimitLayer;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower_weir::BoxError> {
//! let hello = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(String::new())));
//! let service = RateLimitLayer::per_ip("1/minute")?.layer(hello);
//!
//! // Outside Axum and tonic, tell the layer the peer's address like this.
//! let peer: SocketAddr = "203.0.113.7:50001".parse()?;
//! let request = Request::builder().extension(peer).body(())?;
//!
//! assert_eq!(service.clone().oneshot(request.clone()).await?.status(), 200);
//! assert_eq!(service.oneshot(request).await?.status(), 429);
//! # Ok(()) }
//! ```

#[cfg(feature = "axum")]
mod axum;
mod body;
#[cfg(feature = "axum")]
mod buffer;
mod deciding;
#[cfg(feature = "axum")]
mod discard;
mod future;
mod placement;
mod service;

use std::sync::Arc;

pub use body::ResponseBody;
pub use future::ResponseFuture;
use placement::Placement;
pub use service::RateLimit;
use tower_layer::Layer;

#[cfg(feature = "axum")]
pub use self::axum::{AxumLayer, AxumRateLimit};
use crate::policy::{IntoLimits, KeyPart, PolicyError, Rule};
use crate::{Limiter, Policy};

/// Wraps services in [`RateLimit`]. However many it wraps, they share one set of counters.
///
/// It puts no bound on the request's body, and never reads it. An Axum app wants `AxumLayer`.
#[derive(Clone, Debug)]
pub struct RateLimitLayer(Arc<Placement>);

impl RateLimitLayer {
    /// Limits each client address, in memory, on whatever the layer wraps. The rule's name is `ip`.
    ///
    /// # Errors
    ///
    /// If the limits cannot be read.
    pub fn per_ip(limits: impl IntoLimits) -> Result<Self, PolicyError> {
        let rule = Rule::new("ip").matches("*").key([KeyPart::Ip]).limit(limits);
        Ok(Limiter::builder(Policy::builder().rule(rule).build()?).build()?.layer())
    }
}

impl<S> Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit::new(inner, self.0.clone())
    }
}

impl Limiter {
    /// A layer that applies every rule whose `match` fits the request's full path, for any type of
    /// body. In an Axum app, use `axum_layer` instead.
    pub fn layer(&self) -> RateLimitLayer {
        RateLimitLayer(Arc::new(Placement { limiter: self.clone(), rule: None }))
    }

    /// A layer that applies one rule to whatever it wraps, with or without a `match`. It follows
    /// reloads, and a reload that would remove the rule is refused. In an Axum app, use `axum_rule`
    /// instead.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule, or a `custom:` part of its key has no function.
    pub fn rule(&self, name: &str) -> Result<RateLimitLayer, PolicyError> {
        Ok(RateLimitLayer(Arc::new(Placement {
            limiter: self.clone(),
            rule: Some(self.attach(name)?),
        })))
    }
}
