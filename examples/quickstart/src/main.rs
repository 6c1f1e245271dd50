//! Five requests a minute for each client address, counted in memory.

use std::net::SocketAddr;

use axum::Router;
use axum::routing::get;
use tower_weir::{BoxError, Decision, Limiter, Policy};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt::init(); // Each denial's audit event is logged here.

    let limiter = Limiter::builder(Policy::from_yaml(include_str!("../limits.yml"))?).build()?;
    let app = Router::new().route("/hello", get(hello)).layer(limiter.axum_layer());

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("Try this six times:\n\n    curl -i http://{}/hello\n", listener.local_addr()?);

    // Connect info gives the limiter the peer's address.
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}

async fn hello(decision: Decision) -> String {
    let left = decision.tightest().map_or(0, |limit| limit.remaining());
    format!("Hello. You have {left} requests left this minute.\n")
}
