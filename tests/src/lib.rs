//! Starts real servers for the end-to-end tests and benchmarks.
//!
//! Every server listens on loopback, keeps its files in a temporary directory and stops when its
//! value is dropped, so tests can run side by side. A helper that cannot do its job panics and
//! says why; the `try_` forms return the error instead, for tests that expect one. A missing
//! program is such a failure, never a skipped test: `scripts/test` installs them all.
//!
//! Functions that are not `async` block their thread. If load must keep flowing while one runs,
//! use a multi-thread runtime or `spawn_blocking`.
//!
//! ```no_run
//! use weir_tests::{Client, Redis, Request, Weir, count_status};
//!
//! # async fn example() {
//! let redis = Redis::start();
//! let policy = "rules: [{name: all, match: '*', key: ip, limit: 100/minute}]";
//! let weir = Weir::builder().policy(policy).redis(redis.url()).start();
//!
//! let responses = Client::new(weir.addr()).flood(500, 16, |_| Request::get("/")).await;
//! assert_eq!(count_status(&responses, 200), 100);
//! # }
//! ```

mod caddy;
mod client;
mod haproxy;
mod logs;
#[cfg(doctest)]
mod manual;
mod nginx;
mod port;
mod process;
mod prometheus;
mod proxy;
mod redis;
mod server;
#[cfg(feature = "tokens")]
mod tokens;
mod traefik;
mod wait;
mod weir;

pub use caddy::Caddy;
pub use client::{Client, Connection, OpenRequest, Request, Response, count_status};
pub use haproxy::Haproxy;
pub use logs::Logs;
pub use nginx::Nginx;
pub use port::Port;
pub use process::{Process, conda_program, program, run};
pub use prometheus::{Prometheus, Sample};
pub use proxy::Proxy;
pub use redis::{
    Cluster, Front, Redis, RedisConnection, Reply, Sentinel, SlotMove, Twemproxy, Verdict,
};
pub use server::{Server, serve, serve_without_connect_info};
#[cfg(feature = "tokens")]
pub use tokens::{Signer, epoch_seconds, unsigned_token};
pub use traefik::Traefik;
pub use wait::{Outcome, eventually, eventually_async, within, within_async};
pub use weir::{Weir, WeirBuilder, weir_command};
