//! The `weir` command, reloading, metrics and the files in `observability/`.

mod check;
mod check_redis;
mod command;
mod components;
mod control;
mod counters;
mod explain;
mod export;
mod leases;
mod long_requests;
mod observability;
mod openapi;
mod reload;
mod sandbox;
mod schema;
mod support;
mod top;
mod watch;
