//! One server: a queue of requests, and the task that serves it.

mod checkup;
mod driver;
mod grouping;
mod job;
mod memory;
mod opening;
mod rounds;
mod session;
mod status;

use std::sync::Arc;
use std::time::Duration;

use job::Job;
pub(crate) use job::Route;
use memory::Memory;
use status::Status;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tower_weir_core::{Outcome, StoreError, StoreErrorKind};

use crate::address::Address;
use crate::connection::Connection;
use crate::failure::Failure;
use crate::request::Request;
use crate::settings::Settings;

/// Requests that may wait for one server.
const QUEUE: usize = 65_536;

/// The task ends when this is dropped and the queue is empty.
pub(crate) struct Node {
    jobs: mpsc::Sender<Job>,
    status: Arc<Status>,
    memory: Arc<Memory>,
}

pub(crate) type Pending = oneshot::Receiver<Result<Outcome, Failure>>;

impl Node {
    pub(crate) fn start(address: Address, settings: Arc<Settings>) -> Self {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let (status, memory) = (Arc::new(Status::new(address)), Arc::<Memory>::default());
        tokio::spawn(driver::run(queue, status.clone(), memory.clone(), settings));
        Self { jobs, status, memory }
    }

    pub(crate) async fn submit(
        &self,
        request: Arc<Request>,
        route: Route,
        deadline: Instant,
    ) -> Result<Outcome, Failure> {
        let answer = self.enqueue(request, route, deadline, deadline - Instant::now())?;
        answer.await.unwrap_or_else(|_| Err(self.last_failure()))
    }

    /// The sender is dropped if the connection is given up, for the [`last_failure`](Self::last_failure).
    #[inline]
    pub(crate) fn enqueue(
        &self,
        request: Arc<Request>,
        route: Route,
        deadline: Instant,
        timeout: Duration,
    ) -> Result<Pending, Failure> {
        self.status.admit().inspect_err(|_| self.memory.note_turned_away(&request))?;
        let (reply, answer) = oneshot::channel();
        let job = Job { request, timeout, deadline, route, reply };
        if let Err(mpsc::error::TrySendError::Full(_)) = self.jobs.try_send(job) {
            let cause =
                format!("over {QUEUE} requests are waiting for Redis; it needs more shards");
            return Err(Failure::Request(StoreError::new(StoreErrorKind::Full, cause)));
        }
        Ok(answer)
    }

    pub(crate) fn last_failure(&self) -> Failure {
        self.status.last_failure()
    }

    /// The connection, for commands that are not decisions.
    pub(crate) async fn connection(&self) -> Result<Arc<Connection>, Failure> {
        self.status.connection().await
    }

    pub(crate) fn is_up(&self) -> bool {
        self.status.is_up()
    }

    /// Whether it is a proxy that serves some subjects and not others.
    pub(crate) fn has_lost_a_shard(&self) -> bool {
        self.status.has_lost_a_shard()
    }

    pub(crate) fn address(&self) -> &Address {
        &self.status.address
    }

    /// Whether it runs no script that has no key.
    pub(crate) fn needs_key(&self) -> bool {
        self.memory.needs_key()
    }

    /// Its `maxmemory-policy`, if that is known and can drop a counter.
    pub(crate) fn evicting_policy(&self) -> Option<String> {
        self.memory.evicting_policy()
    }
}
