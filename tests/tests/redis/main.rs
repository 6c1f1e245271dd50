//! The Redis store in every shape, and under faults.

mod conformance;
