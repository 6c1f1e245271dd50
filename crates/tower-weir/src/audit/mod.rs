//! A record of every denial.
//!
//! Events pass through a bounded queue that never delays a response. Under a flood, like denials
//! merge into one event with a `count`; what fits nowhere is
//! [counted as dropped](crate::Limiter::dropped_audit_events). A rule with `wait: true` has an event
//! for each denial, which the sink has taken before the response leaves.
//!
//! ```
//! use tower_weir::audit::FileSink;
//! use tower_weir::policy::Rule;
//! use tower_weir::{Call, Limiter, Policy};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower_weir::BoxError> {
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("audit.jsonl");
//! let policy = Policy::builder().rule(Rule::new("export").limit("0/day")).build()?;
//! let limiter = Limiter::builder(policy).audit(FileSink::open(&path)?).build()?;
//!
//! assert!(!limiter.check(&Call::new("export").with_subject("user:alice")).await?.is_allowed());
//! limiter.flush().await;
//! assert!(std::fs::read_to_string(&path)?.contains(r#""subject":"user:alice""#));
//! # Ok(()) }
//! ```

mod auditor;
mod awaited;
mod change;
mod event;
mod file;
mod queued;
mod sink;

pub(crate) use auditor::Auditor;
pub use event::AuditEvent;
pub(crate) use event::Denial;
pub use file::FileSink;
pub(crate) use sink::ErasedSink;
pub use sink::{AuditSink, TracingSink};
#[cfg(feature = "redis")]
pub use tower_weir_redis::RedisStream;
