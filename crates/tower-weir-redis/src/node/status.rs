//! Whether a server is up, and the one log line when that changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::watch;

use crate::connection::Connection;
use crate::failure::Failure;
use crate::settings::Address;

pub(super) struct Status {
    pub(super) address: Address,
    phase: watch::Sender<Phase>,
    /// Mirrors `phase`, so that a request to a healthy server takes no lock.
    down: AtomicBool,
    /// Set while one request may wait for a fresh attempt to connect.
    trial: AtomicBool,
}

enum Phase {
    Starting,
    Up(Arc<Connection>),
    Down(Failure),
}

impl Status {
    pub(super) fn new(address: Address) -> Self {
        Self {
            address,
            phase: watch::Sender::new(Phase::Starting),
            down: false.into(),
            trial: false.into(),
        }
    }

    /// Fails at once while the server is known to be down.
    pub(super) fn admit(&self) -> Result<(), Failure> {
        if self.down.load(Relaxed) && !self.trial.swap(false, Relaxed) {
            return Err(self.last_failure());
        }
        Ok(())
    }

    pub(super) fn last_failure(&self) -> Failure {
        match &*self.phase.borrow() {
            Phase::Down(failure) => failure.clone(),
            _ => Failure::Connection("it was closed".into()),
        }
    }

    pub(super) async fn connection(&self) -> Result<Arc<Connection>, Failure> {
        let mut phase = self.phase.subscribe();
        if let Ok(Phase::Up(connection)) =
            phase.wait_for(|phase| !matches!(phase, Phase::Starting)).await.as_deref()
        {
            return Ok(connection.clone());
        }
        Err(self.last_failure())
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Up(_))
    }

    pub(super) fn allow_trial(&self, allowed: bool) {
        self.trial.store(allowed, Relaxed);
    }

    pub(super) fn mark_up(&self, connection: Arc<Connection>) {
        if let Phase::Down(_) = self.phase.send_replace(Phase::Up(connection)) {
            tracing::info!(server = %self.address, "Redis is available again");
        }
        self.down.store(false, Relaxed);
    }

    pub(super) fn mark_down(&self, failure: &Failure) {
        let code = |reply: &str| reply.split(' ').next().map(str::to_owned);
        // During an outage, only a new reason from the server itself is news.
        let news = match (self.phase.send_replace(Phase::Down(failure.clone())), failure) {
            (Phase::Down(Failure::Refusal(old)), Failure::Refusal(new)) => code(&old) != code(new),
            (Phase::Down(_), failure) => matches!(failure, Failure::Refusal(_)),
            _ => true,
        };
        self.down.store(true, Relaxed);
        if news {
            tracing::error!(server = %self.address, cause = %failure, "Redis is unavailable");
        }
    }
}
