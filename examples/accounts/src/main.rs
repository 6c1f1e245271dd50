//! Serves the app. `REDIS_URL` moves its counters to Redis.

use std::env;
use std::net::SocketAddr;

use demo_issuer::{Issuer, random_secret};
use tower_weir::{BoxError, Limiter, RedisStore};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init();

    let mut limiter = Limiter::builder(Issuer::from_env()?.trusted_by(accounts::policy()?)?);
    if let Ok(url) = env::var("REDIS_URL") {
        limiter = limiter.store(RedisStore::connect(&url).await?);
    }
    let password = random_secret()?;
    let account = password.clone();
    let app = accounts::app(&limiter.build()?, move |email, given| {
        email == "demo@example.com" && given == account
    });

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    println!(
        "Try this six times (the right password is {password}):\n\n    \
         curl -i -H 'Accept-Language: en' -H 'Content-Type: application/json' \
         -d '{{\"email\":\"demo@example.com\",\"password\":\"guess\"}}' http://{address}/api/auth/login\n"
    );
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
