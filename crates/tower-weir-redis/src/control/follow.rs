//! The task that keeps the list in step. It asks Redis only while the app has requests, since some
//! plans bill each command. Otherwise it marks the list stale, and the next request wakes it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tower_weir_core::{ControlList, Health};

use super::pages::Pages;

const READ_EVERY: Duration = Duration::from_secs(1);
/// While Redis is down, when a try fails at once and sends nothing.
const RETRY_EVERY: Duration = Duration::from_millis(200);
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// So many failures in a row, of a store that is otherwise well, get a warning.
const FAILURES_TO_WARN: u32 = 5;

/// The task ends when this and the pages are dropped.
pub(super) struct Follower {
    alarm: mpsc::Sender<()>,
    reads: watch::Receiver<()>,
}

impl Follower {
    pub(super) fn start(pages: &Arc<Pages>, runtime: &Handle) -> Self {
        let ((alarm, alarms), (read, reads)) = (mpsc::channel(1), watch::channel(()));
        pages.list.set_stale(true);
        runtime.spawn(follow(Arc::downgrade(pages), alarms, read));
        Self { alarm, reads }
    }

    /// Waits until Redis has been asked, for no longer than `patience`.
    pub(super) async fn wake(&self, list: &ControlList, patience: Duration) {
        let _ = self.alarm.try_send(());
        if !patience.is_zero() {
            let _ = timeout(patience, self.reads.clone().wait_for(|()| !list.is_stale())).await;
        }
    }
}

async fn follow(
    pages: Weak<Pages>,
    mut alarms: mpsc::Receiver<()>,
    read: watch::Sender<()>,
) -> Option<()> {
    let (mut used, mut failures) = (Instant::now(), 0_u32);
    loop {
        let pages = pages.upgrade()?;
        let answer = pages.refresh().await;
        // In an outage no request waits: what was last known stays in force.
        pages.list.set_stale(false);
        read.send_replace(());
        let is_down = answer.is_err() && pages.router.health() != Health::Up;
        failures = if answer.is_ok() || is_down { 0 } else { failures.saturating_add(1) };
        if let (Err(cause), FAILURES_TO_WARN) = (answer, failures) {
            tracing::warn!(%cause, "overrides and blocks cannot be read; only those that were read before are in force");
        }
        let is_soon = is_down && pages.router.health() == Health::Down;
        let (list, activity) = (pages.list.clone(), pages.router.settings.activity.clone());
        drop(pages);

        if list.take_use() {
            used = Instant::now();
        }
        sleep(if is_soon { RETRY_EVERY } else { READ_EVERY }).await;
        if list.take_use() {
            // Requests that are blocked or bypassed reach the store in no other way.
            activity.note_use();
            used = Instant::now();
        } else if used.elapsed() >= IDLE_AFTER {
            let _ = alarms.try_recv();
            list.set_stale(true);
            alarms.recv().await?;
            used = Instant::now();
        }
    }
}
