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
//   places     notes the places in flight that it takes or frees, and renews those that are held
//   delivery   sees it through, with `spread` and `halves` if no one call may hold all its keys
//   router     picks the `node`, from what `discovery` last learnt, and follows redirects
//   node       gathers waiting requests into a `batch`, as far as `sharing` allows, and keeps
//              track of the server's health with a `probe`
//   connection sends the batch to the `script`, whose parts are in `lua/`
//
// Beside that, `control` keeps overrides and blocks.

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod activity;
mod address;
mod batch;
mod calendar;
mod check;
mod claim;
mod connection;
mod control;
mod delivery;
mod denials;
mod discovery;
mod error;
mod failure;
mod frame;
mod halves;
mod key;
mod node;
mod password;
mod places;
mod probe;
mod replay;
mod request;
mod router;
mod script;
mod settings;
mod sharing;
mod spread;
mod store;
mod stream;
#[cfg(feature = "tls")]
mod tls;
mod tls_options;
mod wire;

pub use error::ConnectError;
pub use store::RedisStore;
pub use stream::RedisStream;
