//! The kinds of traffic and limits on which tower-weir is compared with tower_governor.
//!
//! `traffic` makes the requests, and `ours` and `peer` set each limiter up for the same job. A
//! round starts with a new limiter and ends by reading its counters, so a figure is only printed
//! for requests that were counted under the right subjects.

mod job;
pub mod ours;
pub mod peer;
pub mod traffic;

pub use job::{Callers, Job, WORKLOADS, Workload};
