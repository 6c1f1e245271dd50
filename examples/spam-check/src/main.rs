//! Serves the app and runs its worker. `REDIS_URL` moves their counters to Redis.

use std::env;
use std::net::SocketAddr;
use std::time::Duration;

use demo_issuer::Issuer;
use serde_json::json;
use tower_weir::{BoxError, Caller, Limiter, RedisStore};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init();
    let issuer = Issuer::from_env()?;

    let mut limiter = Limiter::builder(issuer.trusted_by(spam_check::policy()?)?);
    if let Ok(url) = env::var("REDIS_URL") {
        limiter = limiter.store(RedisStore::connect(&url).await?);
    }
    let limiter = limiter.build()?;
    let app = spam_check::app(&limiter);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let token = issuer.token(json!({"sub": "demo", "tier": "BASIC"}))?;
    println!(
        "Try this. Ten a minute pass, one of them the worker's:\n\n    curl -i -H \"Authorization: Bearer {token}\" \
         -d 'Free money' http://{address}/classify\n"
    );
    tokio::spawn(scan_each_minute(limiter));
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}

async fn scan_each_minute(limiter: Limiter) {
    loop {
        let owner = Caller::new().with_user("demo").with_tier("basic");
        match spam_check::worker::scan(&limiter, owner, &["Lunch at noon?"]).await {
            Ok(scan) => tracing::info!(?scan, "scanned an inbox"),
            Err(error) => tracing::error!(%error, "could not scan an inbox"),
        }
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
}
