//! Subscription tiers from the token, and a background worker that spends the same budget.

pub mod worker;

use axum::routing::post;
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_weir::policy::PolicyError;
use tower_weir::{Limiter, Policy};

/// `limits.yml`.
pub fn policy() -> Result<Policy, PolicyError> {
    Policy::from_yaml(include_str!("../limits.yml"))
}

/// The app.
pub fn app(limiter: &Limiter) -> Router {
    Router::new()
        .route("/classify", post(classify))
        .route("/usage", limiter.usage_handler())
        .layer(limiter.axum_layer())
}

async fn classify(text: String) -> Json<Value> {
    Json(json!({"spam": is_spam(&text)}))
}

fn is_spam(text: &str) -> bool {
    text.to_lowercase().contains("free money")
}
