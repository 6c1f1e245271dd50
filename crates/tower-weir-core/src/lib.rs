//! The part of [tower-weir] that knows neither HTTP nor Redis: limits, the algorithms that
//! count against them, the [`Store`] trait and the [`MemoryStore`].
//!
//! Apps depend on `tower-weir`, which re-exports all of this. Depend on this crate alone to
//! write a store.
//!
//! ```
//! use tower_weir_core::{Action, Entry, Limit, MemoryStore, Operation, Scope, Store};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let store = MemoryStore::new();
//! let scope = Scope::new("shop", "login");
//! let limits: [Limit; 1] = ["1/minute".parse()?];
//! let entries = [Entry::new(&scope, "user:alice", &limits)];
//! let charge = Operation::new(Action::Charge, &entries);
//!
//! assert!(store.apply(&charge).await?.is_admitted());
//! assert!(!store.apply(&charge).await?.is_admitted());
//! # Ok(()) }
//! ```
//!
//! [tower-weir]: https://docs.rs/tower-weir

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod clock;
mod control;
mod limit;
mod memory;
mod state;
mod store;
#[cfg(feature = "testing")]
pub mod testing;

pub use clock::{Clock, FakeClock, SystemClock, Timestamp};
pub use control::ControlStore;
// For tower-weir and tower-weir-redis, which name this exact version.
#[doc(hidden)]
pub use control::{ControlFuture, ControlList, ControlRecord};
pub use limit::{Algorithm, Ban, Limit, LimitError, Period, TimeZone};
pub use memory::{MemoryStore, MemoryStoreBuilder};
pub use state::{DecodeError, State};
pub use store::{
    Action, Capability, Entry, Health, Operation, Outcome, Place, Reply, Scope, Store, StoreError,
    StoreErrorKind, Usage, Verdict,
};
