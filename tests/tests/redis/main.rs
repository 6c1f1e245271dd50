//! The Redis store in every shape and under faults, and the audit trail.

mod access;
mod audit;
mod bounds;
mod calendars;
mod cluster;
mod conformance;
mod control;
mod damage;
mod drill;
mod exactness;
mod failover;
mod floods;
mod golden;
mod hosted;
mod idle;
mod leases;
mod load;
mod logging;
mod outages;
mod passwords;
mod places;
mod sharded;
mod shutdown;
mod support;
mod tls;
