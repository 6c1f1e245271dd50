//! Serves the app with one made-up partner. `REDIS_URL` moves its counters to Redis.

use std::env;
use std::net::SocketAddr;

use demo_issuer::{Issuer, random_secret};
use marketplace::{Partner, Partners, Plan};
use tower_weir::{BoxError, Limiter, RedisStore};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init();

    let (partners, key) = (Partners::open(":memory:")?, random_secret()?);
    let plan = Plan::Gold { per_minute: 5, per_day: 20 };
    partners.save(&key, Partner { client: "demo-app".into(), org: "demo".into(), plan }).await?;

    let mut limiter = Limiter::builder(Issuer::from_env()?.trusted_by(marketplace::policy()?)?);
    if let Ok(url) = env::var("REDIS_URL") {
        limiter = limiter.store(RedisStore::connect(&url).await?);
    }
    let app = marketplace::app(limiter, partners)?;

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    println!(
        "Try these:\n\n    curl -i -H 'X-Api-Key: {key}' http://{address}/partner/listings\n    \
         curl -i -H 'Content-Type: application/json' \
         -d '{{\"query\":\"{{ search(text: \\\"lamp\\\") }}\"}}' http://{address}/graphql\n"
    );
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
