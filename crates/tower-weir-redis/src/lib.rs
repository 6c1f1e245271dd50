//! The Redis store of [tower-weir]. Apps get it from there, with the `redis` feature.
//!
//! ```
//! use tower_weir_core::{Health, Store};
//! use tower_weir_redis::RedisStore;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower_weir_redis::ConnectError> {
//! // An app starts even while its Redis is away.
//! let store = RedisStore::connect("redis+unix:///nowhere/redis.sock").await?;
//! assert_eq!(store.health(), Health::Down);
//! # Ok(()) }
//! ```
//!
//! [tower-weir]: https://docs.rs/tower-weir

// The way of an operation:
//
//   store      turns it into a `request`, and asks `denials` whether it need go further
//   spread     splits it, if its keys lie in several Cluster slots
//   router     picks the `node`, from what `discovery` last learnt, and follows redirects
//   node       gathers waiting requests into a `batch`, and keeps track of the server's health
//   connection sends the batch to the script in `lua/`

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod batch;
mod connection;
mod denials;
mod discovery;
mod failure;
mod key;
mod node;
mod replay;
mod request;
mod router;
mod settings;
mod spread;
mod store;
mod stream;
#[cfg(feature = "tls")]
mod tls;
mod wire;

pub use settings::ConnectError;
pub use store::RedisStore;
pub use stream::RedisStream;
