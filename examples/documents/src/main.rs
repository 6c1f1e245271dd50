//! Serves the app. `REDIS_URL` moves its counters to Redis, and `AUDIT_FILE` its audit events from
//! the log to a file.

use std::env;
use std::net::SocketAddr;

use demo_issuer::Issuer;
use serde_json::json;
use tower_weir::audit::FileSink;
use tower_weir::{BoxError, Limiter, RedisStore};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init();
    let issuer = Issuer::from_env()?;

    let mut limiter = Limiter::builder(documents::policy(|name| env::var(name).ok())?);
    if let Ok(url) = env::var("REDIS_URL") {
        limiter = limiter.store(RedisStore::connect(&url).await?);
    }
    if let Some(path) = env::var_os("AUDIT_FILE") {
        limiter = limiter.audit(FileSink::open(path)?);
    }
    let app = documents::app(&limiter.build()?, issuer.secret())?;

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let token = issuer.token(json!({"sub": "demo"}))?;
    println!(
        "Try this:\n\n    curl -i -X POST -H \"Authorization: Bearer {token}\" \
         http://{address}/documents/1/disseminate\n"
    );
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
