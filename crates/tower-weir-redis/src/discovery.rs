//! Asks Cluster nodes or sentinels where the primaries are, for as long as the store lives.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tower_weir_core::Health;

use crate::address::Address;
use crate::connection::Connection;
use crate::failure::{Failure, NAME_THE_NODES};
use crate::frame::{self, Frame};
use crate::router::{ALL_SLOTS, Layout, Router};
use crate::settings::{Settings, Shape};

/// Charges that reach a primary after it was replaced are lost, so this bounds the loss.
const ASK_EVERY: Duration = Duration::from_millis(200);
const LEAST_PAUSE: Duration = Duration::from_millis(50);
const ANSWER_LIMIT: Duration = Duration::from_millis(700);

/// Learns the layout once, then keeps it up to date in the background.
pub(crate) async fn start(router: &Arc<Router>) {
    let settings = router.settings.clone();
    if settings.shape == Shape::Single {
        return router.set_layout(&vec![(ALL_SLOTS, settings.seeds[0].clone())]);
    }
    let sources = settings.seeds.iter().cloned().collect();
    let mut discovery =
        Discovery { settings, sources, connection: None, layout: Layout::new(), failing: false };
    discovery.refresh(router).await;

    let (stale, router) = (router.stale.clone(), Arc::downgrade(router));
    tokio::spawn(async move {
        let mut asked = Instant::now();
        loop {
            sleep(LEAST_PAUSE).await;
            let _ = timeout(ASK_EVERY - LEAST_PAUSE, stale.notified()).await;
            let Some(router) = router.upgrade() else { return };
            // A Cluster node redirects what is no longer its own, so an idle app need not keep
            // asking. A primary that sentinels have replaced takes writes as before.
            let is_up = router.health() == Health::Up;
            let may_rest = router.settings.shape == Shape::Cluster && is_up;
            if may_rest && !router.settings.activity.allows_upkeep(asked) {
                continue;
            }
            asked = Instant::now();
            if !is_up {
                // The source may be cut off from the others, and know nothing of a failover.
                discovery.next_source();
            }
            discovery.refresh(&router).await;
        }
    });
}

struct Discovery {
    settings: Arc<Settings>,
    /// Whom to ask, the current one first. Never empty.
    sources: VecDeque<Address>,
    connection: Option<Connection>,
    layout: Layout,
    failing: bool,
}

impl Discovery {
    async fn refresh(&mut self, router: &Router) {
        let mut failure = Failure::Silence;
        for _ in 0..self.sources.len() {
            match timeout(ANSWER_LIMIT, self.ask()).await.unwrap_or(Err(Failure::Silence)) {
                Ok(layout) => return self.adopt(layout, router),
                Err(cause) if self.settings.shape == Shape::Cluster => failure = cause,
                Err(cause) => failure = cause.of_a_sentinel(),
            }
            self.next_source();
        }
        if !std::mem::replace(&mut self.failing, true) {
            tracing::error!(cause = %failure, "no Redis sentinel or Cluster node says where the primaries are");
        }
        *router.discovery_failure.lock() = Some(failure);
    }

    fn next_source(&mut self) {
        self.connection = None;
        self.sources.rotate_left(1);
    }

    fn adopt(&mut self, layout: Layout, router: &Router) {
        let is_new = |address: &Address| !self.layout.iter().any(|(_, old)| old == address);
        if let Some((_, primary)) = layout.iter().find(|(_, address)| is_new(address))
            && (self.failing || !self.layout.is_empty())
        {
            tracing::info!(server = %primary, "Redis has a new primary");
        } else if self.failing {
            tracing::info!("a Redis sentinel or Cluster node answers again");
        }
        if layout != self.layout {
            router.set_layout(&layout);
        }
        *router.discovery_failure.lock() = None;
        (self.layout, self.failing) = (layout, false);
    }

    async fn ask(&mut self) -> Result<Layout, Failure> {
        let settings = &*self.settings;
        let login = if settings.shape == Shape::Cluster {
            &settings.login
        } else {
            &settings.sentinel_login
        };
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none
                .insert(Connection::open(&self.sources[0], login, settings, ANSWER_LIMIT).await?),
        };
        if let Shape::Sentinel { service } = &settings.shape {
            let reply = connection
                .command(&[b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", service.as_bytes()])
                .await?;
            let unknown = || Failure::Refusal(format!("it watches no primary named {service:?}"));
            return Ok(vec![(ALL_SLOTS, read_primary(&reply).ok_or_else(unknown)?)]);
        }

        let fix = "if it is a proxy, or a service with one endpoint, start the URL with redis://";
        let reply = connection.command(&[b"CLUSTER", b"SLOTS"]).await;
        let reply = reply.map_err(|failure| failure.if_hung_up(fix).if_unknown(fix))?;
        let (layout, members) =
            read_slots(&reply, connection.address()).ok_or_else(Failure::unexpected_reply)?;
        if layout.is_empty() {
            return Err(Failure::Refusal("its Cluster has no slots assigned".into()));
        }
        if layout.iter().any(|(_, primary)| primary.is_nameless()) {
            return Err(Failure::Setup(NAME_THE_NODES.into()));
        }
        let current = self.sources[0].clone();
        self.sources.retain(|source| {
            *source == current || members.contains(source) || settings.seeds.contains(source)
        });
        for member in members {
            if !self.sources.contains(&member) {
                self.sources.push_back(member);
            }
        }
        Ok(layout)
    }
}

fn read_primary(reply: &Frame) -> Option<Address> {
    let [host, port] = frame::items(reply)? else { return None };
    Some(Address::tcp(frame::text(host)?, frame::text(port)?.parse().ok()?))
}

/// A node that announces a host name lists its address among its further details.
fn read_ip(details: &Frame) -> Option<&str> {
    let (pairs, _) = frame::items(details)?.as_chunks();
    pairs
        .iter()
        .find(|[name, _]| frame::text(name) == Some("ip"))
        .and_then(|[_, ip]| frame::text(ip))
}

/// Returns the layout, and every node in it with the replicas.
fn read_slots(reply: &Frame, source: &Address) -> Option<(Layout, Vec<Address>)> {
    let small = |frame| u16::try_from(frame::number(frame)?).ok();
    let address = |node| {
        let [host, port, rest @ ..] = frame::items(node)? else { return None };
        let (host, port) = (frame::text(host).unwrap_or_default(), small(port)?);
        let announced = Address::tcp(host, port);
        let address = match rest.get(1).and_then(read_ip).filter(|_| announced.is_nameless()) {
            Some(ip) => Address::tcp(ip, port),
            None => announced,
        };
        Some(address.or_host_of(source))
    };
    let (mut layout, mut members) = (Layout::new(), Vec::new());
    for range in frame::items(reply)? {
        let [first, last, nodes @ ..] = frame::items(range)? else { return None };
        layout.push((small(first)?..=small(last)?, address(nodes.first()?)?));
        for member in nodes.iter().filter_map(address) {
            if !members.contains(&member) && !member.is_nameless() {
                members.push(member);
            }
        }
    }
    layout.sort_by_key(|(slots, _)| *slots.start());
    Some((layout, members))
}
