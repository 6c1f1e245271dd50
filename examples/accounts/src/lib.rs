//! Sign-in protection, by address and by account. All of it is in `limits.yml`: no handler knows of
//! the limiter.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use tower_weir::policy::PolicyError;
use tower_weir::{Limiter, Policy};

type PasswordCheck = Arc<dyn Fn(&str, &str) -> bool + Send + Sync>;

#[derive(Deserialize)]
struct Login {
    email: String,
    password: String,
}

/// `limits.yml`.
pub fn policy() -> Result<Policy, PolicyError> {
    Policy::from_yaml(include_str!("../limits.yml"))
}

/// The app. `is_password` stands in for its user database: it gets an e-mail address and a
/// password.
pub fn app(
    limiter: &Limiter,
    is_password: impl Fn(&str, &str) -> bool + Send + Sync + 'static,
) -> Router {
    Router::new()
        .route("/api/auth/login", post(login))
        .route("/api/auth/signup", post(async || StatusCode::CREATED))
        .route("/api/transactions", get(async || "date,amount\n").post(upload))
        .route("/api/categories", get(async || "food\nrent\n"))
        .layer(limiter.axum_layer())
        .with_state(Arc::new(is_password) as PasswordCheck)
}

/// The status is all that `refund_on` goes by, so a wrong password must not get a 2xx.
async fn login(State(is_password): State<PasswordCheck>, Json(login): Json<Login>) -> StatusCode {
    if is_password(&login.email, &login.password) {
        StatusCode::NO_CONTENT
    } else {
        StatusCode::UNAUTHORIZED
    }
}

async fn upload(csv: String) -> String {
    format!("Imported {} rows\n", csv.lines().skip(1).count())
}
