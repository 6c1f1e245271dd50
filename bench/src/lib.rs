//! What the benchmark's two programs share: the services under test, their work, and how results are shown.

pub mod report;
pub mod services;
pub mod workload;
