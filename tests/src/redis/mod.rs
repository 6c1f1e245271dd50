//! Real `redis-server` processes: alone, under Sentinel, as a Cluster, or behind a proxy.

mod cluster;
mod front;
mod resp;
mod sentinel;
mod server;
mod tls;
mod twemproxy;

pub use cluster::{Cluster, SlotMove};
pub use front::{Front, Verdict};
pub use resp::{RedisConnection, Reply};
pub use sentinel::Sentinel;
pub use server::Redis;
pub use twemproxy::Twemproxy;
