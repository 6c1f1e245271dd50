//! A primary and its replica, watched by three sentinels.

use super::{Redis, Reply, tls::Transport};
use crate::eventually;

/// A Sentinel deployment that notices a dead primary after a second.
#[derive(Debug)]
pub struct Sentinel {
    sentinels: [Redis; 3],
    servers: [Redis; 2],
    url: String,
    _transport: Transport,
}

impl Sentinel {
    /// The name under which the sentinels know the primary.
    pub const SERVICE: &str = "weir";

    /// Starts all five processes and waits until a failover could succeed.
    pub fn start() -> Self {
        Self::form(Transport::Plain)
    }

    /// The same at `rediss-sentinel://`, with a CA of its own.
    pub fn start_with_tls() -> Self {
        Self::form(Transport::tls())
    }

    fn form(transport: Transport) -> Self {
        let service = Self::SERVICE;
        let start = |args: &[&str]| transport.reserve().with_args(args).launched();
        let primary = start(&[]);
        let port = primary.addr().port().to_string();
        let replica = start(&["--replicaof", "127.0.0.1", &port]);
        // A sentinel asks the primary for its replicas at once, then only every ten seconds.
        eventually("the replica is in sync", || replica.is_synced_replica());

        let sentinels = [(); 3].map(|()| {
            let sentinel = start(&["--sentinel"]);
            sentinel.command(&["SENTINEL", "MONITOR", service, "127.0.0.1", &port, "2"]);
            sentinel.command(&["SENTINEL", "SET", service, "down-after-milliseconds", "1000"]);
            sentinel.command(&["SENTINEL", "SET", service, "failover-timeout", "3000"]);
            sentinel
        });
        let [a, b, c] = sentinels.each_ref().map(Redis::addr);
        let url = transport.url("sentinel", &format!("{a}?service={service}&node={b}&node={c}"));
        let this = Self { sentinels, servers: [primary, replica], url, _transport: transport };
        this.wait_until_settled();
        this
    }

    /// `redis-sentinel://127.0.0.1:P1?service=weir&node=127.0.0.1:P2&node=127.0.0.1:P3`
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The sentinels, in the order of the URL.
    pub fn sentinels(&self) -> &[Redis] {
        &self.sentinels
    }

    /// The current primary, once the sentinels that are up agree on it.
    pub fn primary(&self) -> &Redis {
        eventually("the sentinels agree on a primary", || {
            let named: Vec<_> = self.ask("GET-MASTER-ADDR-BY-NAME").collect();
            self.servers.iter().find(|server| {
                let port = server.addr().port().to_string();
                named.iter().all(|addr| addr.array()[1].text() == port)
            })
        })
    }

    /// The server that is not the primary. It may be down.
    pub fn replica(&self) -> &Redis {
        self.other_than(self.primary())
    }

    /// Forces a failover and returns the new primary.
    ///
    /// The old one takes writes, which are then lost, until the sentinels demote it ten to
    /// twenty seconds later. [`Sentinel::wait_until_settled`] waits for that.
    pub fn failover(&self) -> &Redis {
        self.wait_until_settled();
        let old = self.primary();
        eventually("a sentinel starts the failover", || {
            let reply = self.up().next()?.try_command(&["SENTINEL", "FAILOVER", Self::SERVICE]);
            matches!(reply, Ok(Reply::Status(_))).then_some(())
        });
        self.wait_for_successor(old)
    }

    /// Kills the primary and returns its successor, once elected.
    ///
    /// To act during the election, call `primary().kill()` instead.
    pub fn kill_primary(&self) -> &Redis {
        let old = self.primary();
        old.kill();
        self.wait_for_successor(old)
    }

    /// Waits until the replica is in sync and every sentinel knows it and the other sentinels.
    pub fn wait_until_settled(&self) {
        eventually("the sentinels know each other and a healthy replica", || {
            let healthy = |replica: &Reply| {
                replica.field("flags").text() == "slave"
                    && replica.field("master-link-status").text() == "ok"
            };
            self.replica().is_synced_replica()
                && self.ask("SENTINELS").all(|others| others.array().len() == 2)
                && self.ask("REPLICAS").all(|replicas| replicas.array().iter().any(healthy))
        });
    }

    fn wait_for_successor(&self, old: &Redis) -> &Redis {
        eventually("the replica is promoted", || self.primary().addr() != old.addr());
        self.other_than(old)
    }

    fn other_than(&self, server: &Redis) -> &Redis {
        &self.servers[usize::from(self.servers[0].addr() == server.addr())]
    }

    fn up(&self) -> impl Iterator<Item = &Redis> {
        self.sentinels.iter().filter(|sentinel| sentinel.is_up())
    }

    fn ask(&self, question: &'static str) -> impl Iterator<Item = Reply> {
        self.up().map(move |sentinel| sentinel.command(&["SENTINEL", question, Self::SERVICE]))
    }
}
