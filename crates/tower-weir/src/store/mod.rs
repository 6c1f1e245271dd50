//! Where counters are kept, and what it takes to keep them somewhere else.
//!
//! ```
//! use tower_weir::store::{Health, MemoryStore};
//! use tower_weir::policy::Rule;
//! use tower_weir::{Limiter, Policy};
//!
//! let policy = Policy::builder().rule(Rule::new("all").matches("*").limit("60/minute")).build()?;
//! let limiter = Limiter::builder(policy).store(MemoryStore::builder().capacity(50_000).build()).build()?;
//! assert_eq!(limiter.health(), Health::Up);
//! # Ok::<(), tower_weir::policy::PolicyError>(())
//! ```

mod errands;
mod guarded;
mod lease;

pub(crate) use guarded::GuardedStore;
#[cfg(feature = "testing")]
pub use tower_weir_core::testing;
pub use tower_weir_core::{
    Action, Capability, Clock, ControlStore, DecodeError, Entry, FakeClock, Health, MemoryStore,
    MemoryStoreBuilder, Operation, Outcome, Place, Reply, Scope, State, Store, StoreError,
    StoreErrorKind, SystemClock, Timestamp, Usage, Verdict,
};
#[cfg(feature = "redis")]
pub use tower_weir_redis::{ConnectError, RedisStore};
