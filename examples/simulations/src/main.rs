//! Serves the app. One process needs no Redis; `REDIS_URL` is for the day there are two.

use std::env;
use std::net::SocketAddr;

use tower_weir::{BoxError, Limiter, RedisStore};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init();

    let mut limiter = Limiter::builder(simulations::policy()?);
    if let Ok(url) = env::var("REDIS_URL") {
        limiter = limiter.store(RedisStore::connect(&url).await?);
    }
    let app = simulations::app(simulations::routes(), &limiter.build()?);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    println!("Try this six times:\n\n    curl -i -X POST http://{address}/v1/simulations/run\n");
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
