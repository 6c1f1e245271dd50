//! Whether a server is up, and the one log line when that changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::address::Address;
use crate::connection::Connection;
use crate::failure::{Failure, IF_SILENT};

const MOST_REASONS: usize = 8;
const WARN_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Status {
    pub(super) address: Address,
    phase: watch::Sender<Phase>,
    /// Mirrors `phase`, so that a request to a healthy server takes no lock.
    down: AtomicBool,
    /// Set while one request may wait for a fresh attempt to connect.
    trial: AtomicBool,
    lost_a_shard: AtomicBool,
    logged: Mutex<Logged>,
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
            lost_a_shard: false.into(),
            logged: Mutex::default(),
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
            _ => Failure::closed(),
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

    pub(super) fn has_lost_a_shard(&self) -> bool {
        self.lost_a_shard.load(Relaxed)
    }

    /// Takes why a proxy refuses some subjects, or `None` once it serves all.
    pub(super) fn note_lost_shard(&self, cause: Option<&Failure>) {
        match (self.lost_a_shard.swap(cause.is_some(), Relaxed), cause) {
            (false, Some(cause)) => tracing::error!(
                server = %self.address,
                %cause,
                "a Redis behind this proxy is unavailable; only requests with a subject on it fail"
            ),
            (true, None) => {
                tracing::info!(server = %self.address, "every Redis behind this proxy is available again");
            }
            _ => {}
        }
    }

    /// The server of an idle app may close its connection, which costs no request.
    pub(super) fn mark_up(&self, connection: Arc<Connection>, is_idle: bool) {
        let was = self.phase.send_replace(Phase::Up(connection));
        self.down.store(false, Relaxed);
        if matches!(was, Phase::Up(_)) && !is_idle {
            self.warn_of_trouble("the connection was lost, and has been made again");
        }
    }

    pub(super) fn end_outage(&self) {
        if self.logged.lock().outage.take().is_some() {
            tracing::info!(server = %self.address, "Redis is available again");
        }
    }

    pub(super) fn mark_down(&self, failure: &Failure) {
        let was = self.phase.send_replace(Phase::Down(failure.clone()));
        self.down.store(true, Relaxed);
        self.lost_a_shard.store(false, Relaxed);
        if self.logged.lock().is_news(failure) {
            let never_answered = matches!((was, failure), (Phase::Starting, Failure::Silence));
            let advice = never_answered.then_some(IF_SILENT);
            tracing::error!(server = %self.address, cause = %failure, advice, "Redis is unavailable");
        }
    }

    /// For what fails requests without being an outage, which would otherwise leave no trace.
    pub(super) fn warn_of_trouble(&self, cause: &str) {
        if self.logged.lock().is_warning_due() {
            tracing::warn!(server = %self.address, cause, "Redis is up, but requests may have failed");
        }
    }
}

#[derive(Default)]
struct Logged {
    /// During an outage, the first words of the reasons given so far.
    outage: Option<Vec<String>>,
    warned: Option<Instant>,
}

impl Logged {
    /// During an outage, only a new reason from the server itself is news.
    fn is_news(&mut self, failure: &Failure) -> bool {
        let is_first = self.outage.is_none();
        let codes = self.outage.get_or_insert_default();
        let (Failure::Refusal(text) | Failure::Setup(text)) = failure else { return is_first };
        let code = text.split(' ').next().unwrap_or_default();
        let is_new = codes.len() < MOST_REASONS && !codes.iter().any(|known| known == code);
        if is_new {
            codes.push(code.to_owned());
        }
        is_new
    }

    fn is_warning_due(&mut self) -> bool {
        let is_due = self.warned.is_none_or(|last| last.elapsed() >= WARN_EVERY);
        if is_due {
            self.warned = Some(Instant::now());
        }
        is_due
    }
}
