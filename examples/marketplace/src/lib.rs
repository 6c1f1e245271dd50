//! Many kinds of key, API plans from a database, and budgets that REST and GraphQL share.
//!
//! The handlers are stand-ins: what they would do is beside the point.

mod graphql;
mod partners;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::routing::{get, post};
pub use partners::{Partner, Partners, Plan};
use serde::Deserialize;
use tower_weir::policy::{KeyPart, PolicyError};
use tower_weir::{LimiterBuilder, NearLimit, Policy, Resolver};

const API_KEY: HeaderName = HeaderName::from_static("x-api-key");

/// A step of checking out.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize, async_graphql::Enum)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Quote,
    Pay,
}

impl Operation {
    /// As REST paths spell it.
    fn name(self) -> &'static str {
        match self {
            Self::Quote => "quote",
            Self::Pay => "pay",
        }
    }
}

/// `limits.yml`.
pub fn policy() -> Result<Policy, PolicyError> {
    Policy::from_yaml(include_str!("../limits.yml"))
}

/// The app. It adds its resolver and its warning to the limiter.
pub fn app(limiter: LimiterBuilder, partners: Partners) -> Result<Router, PolicyError> {
    let table = partners.clone();
    let resolver = Resolver::new(KeyPart::Header(API_KEY), move |key| {
        let table = table.clone();
        async move { table.find(&key).await?.map(Partner::into_caller).transpose() }
    });
    let limiter = limiter.resolver(resolver).on_near_limit(warn_partner).build()?;

    Ok(Router::new()
        .route("/search", get(async || "A lamp\n"))
        .route("/suggest", get(async || "lamp\n"))
        .route("/sign-in", post(async || StatusCode::UNAUTHORIZED))
        .route("/users/{to}/messages", post(async || "Sent\n"))
        .route("/checkout/{operation}", post(checkout))
        .route("/partner/listings", get(listings).with_state(partners))
        .route("/webhooks/payments", post(async || StatusCode::NO_CONTENT))
        .route("/graphql", graphql::route(limiter.clone()))
        .layer(limiter.axum_layer()))
}

async fn checkout(Path(operation): Path<Operation>) -> String {
    format!("Done: {}\n", operation.name())
}

/// The limiter counts an unknown key but does not turn it away. That is the app's job.
async fn listings(
    State(partners): State<Partners>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    let key = headers.get(API_KEY).and_then(|key| key.to_str().ok());
    match partners.find(key.ok_or(StatusCode::UNAUTHORIZED)?).await {
        Ok(Some(partner)) => Ok(format!("The listings of {}\n", partner.org)),
        Ok(None) => Err(StatusCode::UNAUTHORIZED),
        Err(_) => Err(StatusCode::SERVICE_UNAVAILABLE),
    }
}

/// This runs on the request's task, so an email would go through a channel.
fn warn_partner(near: NearLimit) {
    let NearLimit { rule, org, remaining, .. } = near;
    if rule == "partner-quota" {
        tracing::warn!(org, remaining, "a partner is close to its daily quota");
    }
}
