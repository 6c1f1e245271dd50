//! Overrides and blocks: changes to the limits that take no new policy, and always expire.
//!
//! They are kept in the store, so on Redis every process heeds one within two seconds. The `weir`
//! command makes the same changes.
//!
//! ```
//! use std::time::Duration;
//! use tower_weir::control::{Change, Target};
//! use tower_weir::policy::Rule;
//! use tower_weir::{Call, Caller, Limiter, Policy};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower_weir::BoxError> {
//! let policy = Policy::builder().rule(Rule::new("search").limit("60/minute")).build()?;
//! let limiter = Limiter::builder(policy).build()?;
//! let day = Duration::from_secs(86_400);
//!
//! let more = Change::limits("search", Target::user("alice"), "600/minute", day);
//! limiter.control(more.with_reason("launch day")).await?;
//! limiter.control(Change::block(Target::ip("203.0.113.0/24"), day)).await?;
//!
//! let call = Call::new("search").with_caller(Caller::new().with_user("alice"));
//! assert_eq!(limiter.check(&call).await?.tightest().map(|limit| limit.max()), Some(600));
//! assert_eq!(limiter.controls().await?.len(), 2);
//! # Ok(()) }
//! ```

// These are the values that go in and out. `limiter/control/` carries changes out, and
// `plan/controls/` applies what is in force to requests.

mod banned;
mod change;
mod error;
mod in_force;
mod target;

pub use banned::Banned;
pub(crate) use change::Order;
pub use change::{Change, Changed};
pub use error::ControlError;
pub use in_force::{Control, ControlKind};
pub(crate) use in_force::{EVERYONE, NAMED_KINDS};
pub(crate) use target::Named;
pub use target::Target;
