//! A Redis Cluster of three shards.

use super::{Redis, Reply, tls::Transport};
use crate::{Port, eventually};

const SHARDS: [[&str; 2]; 3] = [["0", "5460"], ["5461", "10922"], ["10923", "16383"]];

/// Three primaries that keep serving their own slots when one of them is lost.
#[derive(Debug)]
pub struct Cluster {
    nodes: Vec<Redis>,
    bus_ports: Vec<Port>,
    url: String,
    _transport: Transport,
}

impl Cluster {
    /// Starts three primaries and waits until they serve every slot.
    pub fn start() -> Self {
        Self::form(SHARDS.len(), Transport::Plain)
    }

    /// The same at `rediss-cluster://`, with a CA of its own. Its slots cannot be looked up or moved.
    pub fn start_with_tls() -> Self {
        Self::form(SHARDS.len(), Transport::tls())
    }

    /// Starts three primaries with a replica each, which takes over within a few seconds.
    pub fn start_with_replicas() -> Self {
        let cluster = Self::form(2 * SHARDS.len(), Transport::Plain);
        let (primaries, replicas) = cluster.nodes.split_at(SHARDS.len());
        for (primary, replica) in primaries.iter().zip(replicas) {
            replica.command(&["CLUSTER", "REPLICATE", &id(primary)]);
        }
        eventually("the replicas are in sync and known to every node", || {
            replicas.iter().all(Redis::is_synced_replica)
                && cluster.nodes.iter().all(|node| {
                    node.command(&["CLUSTER", "NODES"]).text().matches("slave").count()
                        == replicas.len()
                })
        });
        cluster
    }

    fn form(size: usize, transport: Transport) -> Self {
        let bus_ports: Vec<_> = (0..size).map(|_| Port::reserve()).collect();
        let nodes: Vec<_> = bus_ports.iter().map(|bus| start_node(bus, &transport)).collect();
        let [a, b, c] = [0, 1, 2].map(|i| nodes[i].addr());
        let url = transport.url("cluster", &format!("{a}?node={b}&node={c}"));
        let cluster = Self { nodes, bus_ports, url, _transport: transport };

        for (i, node) in cluster.nodes.iter().enumerate() {
            node.command(&["CLUSTER", "SET-CONFIG-EPOCH", &(i + 1).to_string()]);
            if let Some([first, last]) = SHARDS.get(i) {
                node.command(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
            }
            // Introducing every pair is quicker than waiting for gossip.
            for (other, bus) in cluster.nodes.iter().zip(&cluster.bus_ports).take(i) {
                let port = other.addr().port().to_string();
                node.command(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus.to_string()]);
            }
        }
        eventually("the cluster is formed", || {
            cluster.nodes.iter().all(|node| {
                let [info, known] = ["INFO", "NODES"].map(|what| node.command(&["CLUSTER", what]));
                info.text().contains("cluster_state:ok")
                    && info.text().contains("cluster_slots_ok:16384")
                    && known.text().lines().filter(|l| !l.contains("handshake")).count() == size
            })
        });
        cluster
    }

    /// `redis-cluster://127.0.0.1:P1?node=127.0.0.1:P2&node=127.0.0.1:P3`
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The three first primaries, then their replicas in the same order.
    pub fn nodes(&self) -> &[Redis] {
        &self.nodes
    }

    /// The primaries that are up now.
    pub fn primaries(&self) -> Vec<&Redis> {
        self.up().filter(|node| node.info("replication")["role"] == "master").collect()
    }

    /// Every key on those primaries, sorted.
    pub fn keys(&self) -> Vec<Vec<u8>> {
        let mut keys: Vec<_> = self.primaries().into_iter().flat_map(Redis::keys).collect();
        keys.sort();
        keys
    }

    /// The slot that `key` hashes to.
    pub fn slot(&self, key: impl AsRef<[u8]>) -> u16 {
        self.any_node().command(&[b"CLUSTER", &b"KEYSLOT"[..], key.as_ref()]).int() as u16
    }

    /// The primary that serves `key`. It may be down.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> &Redis {
        self.slot_owner(self.slot(key))
    }

    /// The primary that serves `slot`. It may be down.
    pub fn slot_owner(&self, slot: u16) -> &Redis {
        let port = owner_port(self.any_node(), slot).expect("the slot has an owner");
        self.nodes.iter().find(|node| node.addr().port() == port).expect("the owner is a node")
    }

    /// Some primary that does not serve `slot`: a place to move it to.
    pub fn other_primary(&self, slot: u16) -> &Redis {
        let owner = self.slot_owner(slot).addr();
        self.primaries().into_iter().find(|node| node.addr() != owner).expect("another primary")
    }

    /// Moves a slot and its keys to the primary `to`.
    pub fn move_slot(&self, slot: u16, to: &Redis) {
        self.begin_move(slot, to).finish();
    }

    /// Marks a slot as importing on `to` and migrating on its owner, and moves no key yet.
    pub fn begin_move<'a>(&'a self, slot: u16, to: &'a Redis) -> SlotMove<'a> {
        let from = self.slot_owner(slot);
        set_slot(to, slot, "IMPORTING", from);
        set_slot(from, slot, "MIGRATING", to);
        SlotMove { cluster: self, slot, from, to }
    }

    fn up(&self) -> impl Iterator<Item = &Redis> {
        self.nodes.iter().filter(|node| node.is_up())
    }

    fn any_node(&self) -> &Redis {
        self.up().next().expect("a node is up")
    }
}

/// A slot on its way between two primaries. The old one answers `ASK` for keys it lacks.
#[derive(Debug)]
#[must_use = "the slot stays half moved until `finish`"]
pub struct SlotMove<'a> {
    cluster: &'a Cluster,
    slot: u16,
    from: &'a Redis,
    to: &'a Redis,
}

impl SlotMove<'_> {
    /// Moves up to `count` keys and returns how many it found.
    pub fn migrate_keys(&self, count: usize) -> usize {
        let (slot, count) = (self.slot.to_string(), count.to_string());
        let keys = self.from.command(&["CLUSTER", "GETKEYSINSLOT", &slot, &count]);
        if !keys.array().is_empty() {
            let port = self.to.addr().port().to_string();
            let head = ["MIGRATE", "127.0.0.1", &port, "", "0", "5000", "KEYS"].map(str::as_bytes);
            let args: Vec<_> =
                head.into_iter().chain(keys.array().iter().map(Reply::bytes)).collect();
            self.from.command(&args);
        }
        keys.array().len()
    }

    /// Moves the remaining keys, hands the slot over and waits until every node knows.
    pub fn finish(self) {
        let Self { cluster, slot, from, to } = self;
        while self.migrate_keys(100) > 0 {}
        // The new owner first: the other way round, the two would redirect to each other.
        set_slot(to, slot, "NODE", to);
        set_slot(from, slot, "NODE", to);
        eventually("every node knows the slot's new owner", || {
            cluster.up().all(|node| owner_port(node, slot) == Some(to.addr().port()))
        });
    }
}

fn start_node(bus: &Port, transport: &Transport) -> Redis {
    let node = transport
        .reserve()
        .with_args(&["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()])
        .with_args(&["--cluster-node-timeout", "1500", "--cluster-require-full-coverage", "no"])
        .with_args(&["--cluster-replica-validity-factor", "0", "--repl-ping-replica-period", "1"]);
    node.launch();
    node
}

fn id(node: &Redis) -> String {
    node.command(&["CLUSTER", "MYID"]).text().to_owned()
}

fn set_slot(on: &Redis, slot: u16, state: &str, peer: &Redis) {
    on.command(&["CLUSTER", "SETSLOT", &slot.to_string(), state, &id(peer)]);
}

/// The port of the slot's owner, as `node` sees it.
fn owner_port(node: &Redis, slot: u16) -> Option<u16> {
    let ranges = node.command(&["CLUSTER", "SLOTS"]);
    let holds_slot = |range: &&[Reply]| (range[0].int()..=range[1].int()).contains(&slot.into());
    let range = ranges.array().iter().map(Reply::array).find(holds_slot)?;
    range[2].array()[1].int().try_into().ok()
}
