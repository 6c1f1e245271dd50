//! One server: a queue of requests, and the task that serves it.

mod driver;
mod session;
mod status;

use std::sync::Arc;

use status::Status;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tower_weir_core::{Outcome, StoreError, StoreErrorKind};

use crate::connection::Connection;
use crate::failure::Failure;
use crate::request::Request;
use crate::settings::{Address, Settings};

/// Requests that may wait for one server.
const QUEUE: usize = 65_536;

/// The task ends when this is dropped and the queue is empty.
pub(crate) struct Node {
    jobs: mpsc::Sender<Job>,
    status: Arc<Status>,
}

struct Job {
    request: Arc<Request>,
    made: Instant,
    deadline: Instant,
    /// Only requests of one slot can share a call on a Cluster. Elsewhere it is always 0.
    slot: u16,
    asking: bool,
    reply: oneshot::Sender<Result<Outcome, Failure>>,
}

impl Job {
    fn answer(self, answer: Result<Outcome, Failure>) {
        // A caller that has gone keeps its charge.
        let _ = self.reply.send(answer);
    }
}

impl Node {
    pub(crate) fn start(address: Address, settings: Arc<Settings>) -> Self {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let status = Arc::new(Status::new(address));
        tokio::spawn(driver::run(queue, status.clone(), settings));
        Self { jobs, status }
    }

    pub(crate) async fn submit(
        &self,
        request: Arc<Request>,
        slot: u16,
        asking: bool,
        deadline: Instant,
    ) -> Result<Outcome, Failure> {
        self.status.admit()?;
        let (reply, answer) = oneshot::channel();
        let job = Job { request, made: Instant::now(), deadline, slot, asking, reply };
        if let Err(mpsc::error::TrySendError::Full(_)) = self.jobs.try_send(job) {
            let cause =
                format!("over {QUEUE} requests are waiting for Redis; it needs more shards");
            return Err(Failure::Request(StoreError::new(StoreErrorKind::Full, cause)));
        }
        // A job is dropped unanswered when its connection is given up.
        answer.await.unwrap_or_else(|_| Err(self.status.last_failure()))
    }

    /// The connection, for commands that are not decisions.
    pub(crate) async fn connection(&self) -> Result<Arc<Connection>, Failure> {
        self.status.connection().await
    }

    pub(crate) fn is_up(&self) -> bool {
        self.status.is_up()
    }
}
