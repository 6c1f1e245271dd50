//! Asks Cluster nodes or sentinels where the primaries are, for as long as the store lives.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fred::types::Resp3Frame;
use tokio::time::{sleep, timeout};
use tower_weir_core::Health;

use crate::connection::{self, Connection};
use crate::failure::Failure;
use crate::router::{ALL_SLOTS, Layout, Router};
use crate::settings::{Address, Settings, Shape};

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
        loop {
            sleep(LEAST_PAUSE).await;
            let _ = timeout(ASK_EVERY - LEAST_PAUSE, stale.notified()).await;
            let Some(router) = router.upgrade() else { return };
            if router.health() != Health::Up {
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
                Err(cause) => failure = cause,
            }
            self.next_source();
        }
        if !std::mem::replace(&mut self.failing, true) {
            tracing::error!(cause = %failure, "no Redis sentinel or Cluster node says where the primaries are");
        }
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
                .command("SENTINEL", vec!["GET-MASTER-ADDR-BY-NAME".into(), service.into()])
                .await?;
            let unknown = || Failure::Refusal(format!("it watches no primary named {service:?}"));
            return Ok(vec![(ALL_SLOTS, read_primary(&reply).ok_or_else(unknown)?)]);
        }

        let reply = connection.command("CLUSTER", vec!["SLOTS".into()]).await?;
        let (layout, members) =
            read_slots(&reply, connection.address()).ok_or_else(Failure::unexpected_reply)?;
        if layout.is_empty() {
            return Err(Failure::Refusal("its Cluster has no slots assigned".into()));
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

fn read_primary(reply: &Resp3Frame) -> Option<Address> {
    let [host, port] = connection::items(reply)? else { return None };
    Some(Address::tcp(connection::text(host)?, connection::text(port)?.parse().ok()?))
}

/// Returns the layout, and every node in it with the replicas.
fn read_slots(reply: &Resp3Frame, source: &Address) -> Option<(Layout, Vec<Address>)> {
    let small = |frame| u16::try_from(connection::number(frame)?).ok();
    let address = |node| {
        let [host, port, ..] = connection::items(node)? else { return None };
        Some(
            Address::tcp(connection::text(host).unwrap_or_default(), small(port)?)
                .or_host_of(source),
        )
    };
    let (mut layout, mut members) = (Layout::new(), Vec::new());
    for range in connection::items(reply)? {
        let [first, last, nodes @ ..] = connection::items(range)? else { return None };
        layout.push((small(first)?..=small(last)?, address(nodes.first()?)?));
        for member in nodes.iter().filter_map(address) {
            if !members.contains(&member) {
                members.push(member);
            }
        }
    }
    layout.sort_by_key(|(slots, _)| *slots.start());
    Some((layout, members))
}
