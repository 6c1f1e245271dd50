//! The suite that every [`Store`] must pass.
//!
//! Each function panics, naming the broken promise, if the store fails it. They write under the
//! namespace `weir`, to subjects that no other run uses, and work on any async runtime.
//!
//! ```
//! use tower_weir_core::{FakeClock, MemoryStore, testing};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() {
//! let clock = FakeClock::new();
//! let store = MemoryStore::builder().clock(clock.clone()).build();
//! testing::check_store(&store).await;
//! testing::check_store_over_time(&store, &clock).await;
//! # }
//! ```

#![expect(clippy::expect_used, reason = "a failed check is a panic")]

mod model;
mod probe;
mod random;
mod timed;
mod untimed;

use crate::{FakeClock, Store};

/// Checks what holds on any clock: exactness under concurrency, all or nothing, refunds, resets,
/// bans, shadows, changed limits and hostile subjects.
pub async fn check_store(store: &impl Store) {
    untimed::check(store).await;
}

/// Checks every algorithm on a store that takes its time from `clock`, by example and then with
/// seeded random operations against a plain model.
pub async fn check_store_over_time(store: &impl Store, clock: &FakeClock) {
    timed::check(store, clock).await;
    random::check(store, clock).await;
}
