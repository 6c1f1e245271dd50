//! Which node serves a key.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tower_weir_core::{Health, Outcome, StoreError, StoreErrorKind};

use crate::address::Address;
use crate::failure::{Failure, NAME_THE_NODES};
use crate::key;
use crate::node::{Node, Pending, Route};
use crate::request::Request;
use crate::settings::{Settings, Shape};

pub(crate) const ALL_SLOTS: RangeInclusive<u16> = 0..=16_383;

/// The primary of each range of slots, in order.
pub(crate) type Layout = Vec<(RangeInclusive<u16>, Address)>;

type Owners = Vec<(RangeInclusive<u16>, Arc<Node>)>;

pub(crate) struct Router {
    pub(crate) settings: Arc<Settings>,
    owners: ArcSwap<Owners>,
    /// The owners, and any node that a redirect has named since they were last set.
    nodes: Mutex<HashMap<Address, Arc<Node>>>,
    /// Tells discovery that the owners are out of date.
    pub(crate) stale: Arc<Notify>,
    /// Why discovery is failing, while it is.
    pub(crate) discovery_failure: Mutex<Option<Failure>>,
}

impl Router {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings: Arc::new(settings),
            owners: ArcSwap::default(),
            nodes: Mutex::default(),
            stale: Arc::default(),
            discovery_failure: Mutex::default(),
        }
    }

    pub(crate) fn set_layout(&self, layout: &Layout) {
        let owners =
            layout.iter().map(|(slots, address)| (slots.clone(), self.node_at(address))).collect();
        self.owners.store(Arc::new(owners));
        self.nodes.lock().retain(|known, _| layout.iter().any(|(_, address)| address == known));
    }

    fn node_at(&self, address: &Address) -> Arc<Node> {
        let start = || Arc::new(Node::start(address.clone(), self.settings.clone()));
        self.nodes.lock().entry(address.clone()).or_insert_with(start).clone()
    }

    fn owner(&self, slot: u16) -> Result<Arc<Node>, Failure> {
        self.with_owner(slot, |node| Ok(node.clone()))
    }

    #[inline]
    fn with_owner<T>(
        &self,
        slot: u16,
        work: impl FnOnce(&Arc<Node>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let owners = self.owners.load();
        match owners.get(owners.partition_point(|(slots, _)| *slots.end() < slot)) {
            Some((slots, node)) if slots.contains(&slot) => work(node),
            _ => Err(self.no_owner()),
        }
    }

    fn no_owner(&self) -> Failure {
        let unassigned = || Failure::Connection("no primary is known for the key".into());
        self.discovery_failure.lock().clone().unwrap_or_else(unassigned)
    }

    /// Fails unless every slot has one.
    pub(crate) fn owners(&self) -> Result<Owners, Failure> {
        let owners = self.owners.load();
        let owned: usize = owners.iter().map(|(slots, _)| slots.len()).sum();
        if owned < ALL_SLOTS.len() { Err(self.no_owner()) } else { Ok(owners.to_vec()) }
    }

    /// The node that `from` redirects to. If it has no name, its port may still tell it from the rest.
    fn redirected(&self, from: &Node, to: &Address) -> Option<Arc<Node>> {
        if !to.is_nameless() {
            return Some(self.node_at(to));
        }
        let nodes = self.nodes.lock();
        let mut fitting =
            nodes.iter().filter(|(known, _)| known.port() == to.port() && *known != from.address());
        fitting.next().filter(|_| fitting.next().is_none()).map(|(_, node)| node.clone())
    }

    /// The slot of all the request's keys, or `Split`.
    fn slot_of(&self, request: &Request) -> Result<u16, Failure> {
        let mut slots = request.parts.iter().map(|part| self.slot(&part.key));
        let first = slots.next().unwrap_or_default();
        if slots.all(|slot| slot == first) { Ok(first) } else { Err(Failure::Split) }
    }

    /// One attempt at the slot's owner, which nearly always is all that it takes.
    #[inline]
    pub(crate) fn enqueue(
        &self,
        request: &Arc<Request>,
        deadline: Instant,
        timeout: Duration,
    ) -> Result<Pending, Failure> {
        let route = Route { slot: self.slot_of(request)?, asking: false, only_key: None };
        self.with_owner(route.slot, |node| node.enqueue(request.clone(), route, deadline, timeout))
    }

    /// Why a request was dropped unanswered.
    pub(crate) fn last_failure(&self, request: &Request) -> Failure {
        let owner = self.owner(self.slot(&request.parts[0].key));
        owner.map_or_else(|failure| failure, |node| node.last_failure())
    }

    /// Keys can share a call if this is the same for them.
    pub(crate) fn slot(&self, key: &[u8]) -> u16 {
        if self.settings.shape == Shape::Cluster { key::slot(key) } else { 0 }
    }

    /// Carries out a request whose keys share a slot. Only one with several keys can fail as `Split`.
    pub(crate) async fn submit(
        &self,
        request: &Arc<Request>,
        deadline: Instant,
    ) -> Result<Outcome, Failure> {
        let slot = self.slot(&request.parts[0].key);
        let mut only_key = None;
        loop {
            let call = |node: Arc<Node>, asking| {
                let route = Route { slot, asking, only_key: only_key.clone() };
                async move { node.submit(request.clone(), route, deadline).await }
            };
            match (self.route(slot, deadline, call).await, &request.parts[..]) {
                (Err(Failure::Split), [part]) if only_key.is_none() && !part.has_two_keys() => {
                    only_key = Some(request.first_key());
                }
                (answer, _) => return answer,
            }
        }
    }

    /// Calls the slot's owner, and again only after an answer which proves that nothing ran.
    pub(crate) async fn route<T, F>(
        &self,
        slot: u16,
        deadline: Instant,
        call: impl Fn(Arc<Node>, bool) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let (mut node, mut asking) = (self.owner(slot)?, false);
        for attempt in 0_u64.. {
            (node, asking) = match call(node.clone(), asking).await {
                Err(Failure::Redirect { to, asking }) if self.settings.shape == Shape::Cluster => {
                    if !asking {
                        self.stale.notify_one();
                    }
                    match self.redirected(&node, &to) {
                        Some(target) => (target, asking),
                        // Discovery will soon know the new owner, but not one that is still to be.
                        None if !asking => (self.owner(slot)?, false),
                        None => {
                            let error =
                                StoreError::new(StoreErrorKind::Unsupported, NAME_THE_NODES);
                            return Err(Failure::Request(error));
                        }
                    }
                }
                Err(Failure::TryAgain) => (self.owner(slot)?, false),
                answer => return answer,
            };
            let pause = Duration::from_millis(attempt.saturating_sub(1).min(10));
            if Instant::now() + pause >= deadline {
                break;
            }
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
        }
        Err(Failure::TryAgain)
    }

    /// Waits until each owner has connected or failed to.
    pub(crate) async fn settle(&self) {
        for (_, node) in self.owners.load_full().iter() {
            let _ = node.connection().await;
        }
    }

    pub(crate) fn health(&self) -> Health {
        let owners = self.owners.load();
        match owners.iter().filter(|(_, node)| node.is_up()).map(|(slots, _)| slots.len()).sum() {
            0 => Health::Down,
            served if served < ALL_SLOTS.len() => Health::Degraded,
            _ if owners.iter().any(|(_, node)| node.has_lost_a_shard()) => Health::Degraded,
            _ => Health::Up,
        }
    }
}
