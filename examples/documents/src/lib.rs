//! A guard on one route that fails closed, behind the app's own JWT layer.

mod auth;

use axum::Router;
use axum::extract::Path;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};
use jsonwebtoken::DecodingKey;
use tower_weir::policy::PolicyError;
use tower_weir::{BoxError, Limiter, Policy};

/// `limits.yml`, with the amounts in `DISSEMINATE_PER_MINUTE` and `DISSEMINATE_PER_DAY` where
/// `variable` has them.
pub fn policy(variable: impl Fn(&str) -> Option<String>) -> Result<Policy, PolicyError> {
    let policy = Policy::from_yaml(include_str!("../limits.yml"))?;
    let (minute, day) = (variable("DISSEMINATE_PER_MINUTE"), variable("DISSEMINATE_PER_DAY"));
    if minute.is_none() && day.is_none() {
        return Ok(policy);
    }
    // A rule's limits are replaced as one list, so the amount that is not set is repeated here.
    let limits = [
        format!("{}/minute", minute.as_deref().unwrap_or("60")),
        format!("{}/day", day.as_deref().unwrap_or("1000")),
    ];
    policy.to_builder().edit_rule("disseminate", |rule| rule.limit(limits)).build()
}

/// The app, for tokens signed with `secret`.
pub fn app(limiter: &Limiter, secret: &[u8]) -> Result<Router, BoxError> {
    let guard = limiter.axum_rule("disseminate")?;
    Ok(Router::new()
        .route("/documents/{id}", get(read))
        .route("/documents/{id}/disseminate", post(disseminate).route_layer(guard))
        // Added last, so it runs first and the guard finds its claims.
        .layer(from_fn_with_state(DecodingKey::from_secret(secret)?, auth::verify)))
}

async fn read(Path(id): Path<u64>) -> String {
    format!("Document {id}\n")
}

async fn disseminate(Path(id): Path<u64>) -> String {
    format!("Document {id} is on its way\n")
}
