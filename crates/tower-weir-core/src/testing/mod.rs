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
//!
//! Each [`Capability`] has a check of its own, for a store that claims it.

#![expect(clippy::expect_used, reason = "a failed check is a panic")]

mod calendars;
mod model;
mod patience;
mod places;
mod probe;
mod random;
mod requests;
mod timed;
mod untimed;

use crate::{Capability, FakeClock, Store};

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

/// Checks [`Capability::LocalCalendar`] on a store that takes its time from `clock`: clock changes,
/// short months and leap years. It needs the [zone files](crate::TimeZone).
pub async fn check_local_calendars(store: &impl Store, clock: &FakeClock) {
    assert!(store.supports(Capability::LocalCalendar), "the store claims local calendars");
    calendars::check(store, clock).await;
}

/// Checks [`Capability::InFlight`] on a store that takes its time from `clock`, by example and then
/// with seeded random requests that are admitted, settled and released, against a plain model.
///
/// The clock moves by under ten seconds while a place is held, so a lease needs no renewal.
pub async fn check_places(store: &impl Store, clock: &FakeClock) {
    assert!(store.supports(Capability::InFlight), "the store claims places in flight");
    places::check(store).await;
    requests::check(store, clock).await;
}

/// Checks [`Capability::Patience`] on a store that takes its time from `clock`.
pub async fn check_patience(store: &impl Store, clock: &FakeClock) {
    assert!(store.supports(Capability::Patience), "the store claims patience");
    patience::check(store, clock).await;
}
