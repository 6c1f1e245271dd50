//! Serves the app and runs its worker. `REDIS_URL` moves their counters to Redis.

use std::env;
use std::net::SocketAddr;
use std::time::Duration;

use demo_issuer::Issuer;
use serde_json::json;
use tower_weir::{BoxError, Limiter, RedisStore};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init();
    let issuer = Issuer::from_env()?;

    let mut limiter = Limiter::builder(issuer.trusted_by(completions::policy()?)?);
    if let Ok(url) = env::var("REDIS_URL") {
        limiter = limiter.store(RedisStore::connect(&url).await?);
    }
    let limiter = limiter.build()?;
    let app = completions::app(&limiter);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let token = issuer.token(json!({"sub": "demo", "tier": "free"}))?;
    println!(
        "Try this. Ten a minute pass, two at once, and /usage shows the tokens spent:\n\n    curl -i -N \
         -H \"Authorization: Bearer {token}\" -d 'weir the over flows water' http://{address}/v1/completions\n"
    );
    tokio::spawn(send_a_batch_each_minute(limiter));
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}

/// The log stands in for the upstream. Its lines are a fifth of a second apart.
async fn send_a_batch_each_minute(limiter: Limiter) {
    let upstream = |text: &str| {
        tracing::info!(text, "called the upstream");
        async {}
    };
    loop {
        let batch = ["one", "two", "three"];
        if let Err(error) = completions::worker::send_all(&limiter, &batch, upstream).await {
            tracing::error!(%error, "could not send a batch");
        }
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
}
