//! Real `redis-server` processes: alone, under Sentinel, or as a Cluster.

mod cluster;
mod resp;
mod sentinel;
mod server;
mod tls;

pub use cluster::{Cluster, SlotMove};
pub use resp::{RedisConnection, Reply};
pub use sentinel::Sentinel;
pub use server::Redis;
