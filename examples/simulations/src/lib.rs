//! One process behind a platform's proxy, with no users, called from browsers.

use axum::Router;
use axum::http::HeaderName;
use axum::routing::{get, post};
use tower_http::cors::CorsLayer;
use tower_http::request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer};
use tower_weir::policy::PolicyError;
use tower_weir::{Limiter, Policy};

/// `limits.yml`.
pub fn policy() -> Result<Policy, PolicyError> {
    Policy::from_yaml(include_str!("../limits.yml"))
}

/// The app's routes.
pub fn routes() -> Router {
    Router::new()
        .route("/v1/simulations", get(async || "No simulations yet\n"))
        .route("/v1/simulations/run", post(async || "Running\n"))
        .route("/v1/simulations/validate", post(async || "Valid\n"))
        .route("/v1/simulations/{id}/cancel", post(async || "Cancelled\n"))
}

/// Puts the middleware around the routes.
pub fn app(routes: Router, limiter: &Limiter) -> Router {
    let mut readable = tower_weir::header_names();
    readable.push(HeaderName::from_static("x-request-id"));
    // The limiter is innermost, so its refusals get the other layers' headers.
    routes
        .layer(limiter.axum_layer())
        .layer(CorsLayer::permissive().expose_headers(readable))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
}
