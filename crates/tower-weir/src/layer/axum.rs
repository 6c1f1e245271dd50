//! The body-aware form of the layer.

use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::future::BodyHandling;
use super::{RateLimit, RateLimitLayer, ResponseBody, ResponseFuture, buffer, discard};
use crate::policy::{IntoLimits, PolicyError};
use crate::{BoxError, Limiter};

/// The layer for Axum apps. Needs the `axum` feature.
///
/// It is [`RateLimitLayer`], except that it reads and drops the body of a request that it refuses.
/// A proxy that is still sending a body which nobody reads turns the 429 into its own 502.
///
/// - The refusal waits for the end of the body, for half a second at most. It does not wait for a
///   body declared to be over 16 MiB, nor for a gRPC call or a caller who sent
///   `Expect: 100-continue`, who is never told to continue.
/// - What is still to come is read after the refusal has left, up to 16 MiB and five seconds in all.
///   None of it is kept.
///
/// It also reads the body of a request that meets a `body:` rule, up to 1 MiB and five seconds, and
/// hands it on unchanged.
///
/// It takes requests with any body, and passes Axum's own on, so it also serves under plain hyper.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_weir::AxumLayer;
///
/// let app: Router = Router::new()
///     .route("/upload", post(async |body: axum::body::Bytes| format!("{} bytes", body.len())))
///     .layer(AxumLayer::per_ip("5/minute")?);
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone, Debug)]
pub struct AxumLayer(RateLimitLayer);

impl AxumLayer {
    /// Limits each client address, in memory, on whatever the layer wraps. The rule's name is `ip`.
    ///
    /// # Errors
    ///
    /// If the limits cannot be read.
    pub fn per_ip(limits: impl IntoLimits) -> Result<Self, PolicyError> {
        RateLimitLayer::per_ip(limits).map(Self)
    }
}

impl Limiter {
    /// The layer for an Axum app. It applies every rule whose `match` fits the request's full path.
    /// Needs the `axum` feature.
    pub fn axum_layer(&self) -> AxumLayer {
        AxumLayer(self.layer())
    }

    /// A layer for an Axum route, which applies one rule to whatever it wraps, with or without a
    /// `match`. It follows reloads, and a reload that would remove the rule is refused. Needs the
    /// `axum` feature.
    ///
    /// # Errors
    ///
    /// If the policy has no such rule, or a `custom:` part of its key has no function.
    pub fn axum_rule(&self, name: &str) -> Result<AxumLayer, PolicyError> {
        self.rule(name).map(AxumLayer)
    }
}

impl<S> Layer<S> for AxumLayer {
    type Service = AxumRateLimit<S>;

    fn layer(&self, inner: S) -> AxumRateLimit<S> {
        AxumRateLimit(self.0.layer(inner))
    }
}

/// A service behind an [`AxumLayer`].
#[derive(Clone, Debug)]
pub struct AxumRateLimit<S>(RateLimit<S>);

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for AxumRateLimit<S>
where
    S: Service<Request<Body>, Response = Response<ResBody>> + Clone,
    ReqBody: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, Body>;

    #[inline]
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.get_mut().poll_ready(context)
    }

    #[inline]
    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        self.0.serve(request.map(Body::new), Some(AXUM_BODIES))
    }
}

const AXUM_BODIES: BodyHandling<Body> = BodyHandling {
    buffer: |request, pending, limiter| {
        let ((mut parts, body), held) = (request.into_parts(), limiter.0.buffered.clone());
        Box::pin(async move {
            let (buffered, body) = buffer::read(body, held).await;
            parts.extensions.insert(buffered);
            (pending.finish(parts).await, body)
        })
    },
    discard: |request, refusal| Box::pin(discard::before_refusing(request, refusal)),
};
