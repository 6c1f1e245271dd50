//! Script calls on one connection, from its first probe until it fails.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Job, Memory, Status};
use crate::batch::{Answer, Batch, SCRIPT};
use crate::connection::{self, Connection};
use crate::failure::{Failure, USE_CLUSTER_URL};
use crate::settings::{Settings, Shape};
use crate::wire::Times;

const CONNECT_LIMIT: Duration = Duration::from_secs(5);
const LEAST_GRACE: Duration = Duration::from_millis(5);
const TOO_SLOW: &str = "answers come after `store_timeout`; raise it, or add shards";

pub(super) struct Session<'a> {
    pub(super) connection: Arc<Connection>,
    status: &'a Status,
    settings: &'a Settings,
    memory: &'a Memory,
}

impl<'a> Session<'a> {
    /// Connects, and proves that the script can run. PING would not: a full or read-only server answers it.
    pub(super) async fn open(
        status: &'a Status,
        settings: &'a Settings,
        memory: &'a Memory,
    ) -> Result<Self, Failure> {
        let connection =
            Connection::open(&status.address, &settings.login, settings, CONNECT_LIMIT).await?;
        let session = Self { connection: Arc::new(connection), status, settings, memory };
        if settings.shape == Shape::Single {
            let checked = timeout(memory.longest_patience(), session.check_not_a_cluster()).await;
            checked.unwrap_or(Err(Failure::Silence))?;
        }
        session.round(Vec::new()).await?;
        if !memory.has_checked_eviction() {
            let _ = timeout(memory.longest_patience(), session.check_eviction()).await;
            memory.note_eviction_check();
        }
        Ok(session)
    }

    /// Sends the jobs in as few calls as may be, or a probe if there are none. Fails on an outage.
    pub(super) async fn round(&self, jobs: Vec<Job>) -> Result<(), Failure> {
        self.memory.note_round(&jobs);
        let allowed = if jobs.is_empty() { Memory::longest_patience } else { Memory::patience };
        let mut calls = pin!(async {
            match &jobs[..] {
                [first, rest @ ..] if rest.iter().all(|job| job.route == first.route) => {
                    self.call(jobs).await
                }
                // Boxed, or every round would carry and copy their size.
                [] => Box::pin(self.probe()).await,
                _ => Box::pin(self.call_by_route(jobs)).await,
            }
        });
        let (sent, mut patience) = (Instant::now(), Duration::ZERO);
        // A later round can bring a request that will wait longer.
        while patience < allowed(self.memory) {
            patience = allowed(self.memory);
            if let Ok(result) = timeout_at(sent + patience, &mut calls).await {
                return result;
            }
        }
        // A timer that fires late shows that this process stalled, which is not Redis's fault.
        let grace = (sent + patience).elapsed().min(patience).max(LEAST_GRACE);
        timeout(grace, calls).await.unwrap_or(Err(Failure::Silence))
    }

    async fn call_by_route(&self, mut jobs: Vec<Job>) -> Result<(), Failure> {
        jobs.sort_by(|a, b| a.route.cmp(&b.route));
        let sizes: Vec<_> = jobs.chunk_by(|a, b| a.route == b.route).map(<[Job]>::len).collect();
        let mut jobs = jobs.into_iter();
        let calls = sizes.into_iter().map(|size| self.call(jobs.by_ref().take(size).collect()));
        try_join_all(calls).await.map(drop)
    }

    async fn probe(&self) -> Result<(), Failure> {
        let mut answer = self.send(&Batch::probe(self.memory.recent_key()), false).await;
        if let Err(Failure::Redirect { .. }) = answer {
            answer = self.send(&Batch::probe(None), false).await;
        }
        match answer {
            Err(failure) if failure.is_outage() => Err(failure),
            _ => Ok(()),
        }
    }

    async fn call(&self, mut jobs: Vec<Job>) -> Result<(), Failure> {
        let now = Instant::now();
        for job in jobs.extract_if(.., |job| job.deadline <= now) {
            self.status.warn_of_trouble(TOO_SLOW);
            job.answer(Err(Failure::TryAgain));
        }
        let Some(first) = jobs.iter().min_by_key(|job| job.deadline) else { return Ok(()) };
        let times = Times {
            not_after: self.memory.on_server_clock(first.deadline),
            now: self.settings.clock.as_ref().map(|clock| clock.now()),
        };
        let batch = Batch::new(jobs.iter().map(|job| &*job.request).collect(), times);
        let answer = self.send(&batch, first.route.asking).await;
        if answer.is_ok() && first.deadline < Instant::now() {
            self.status.warn_of_trouble(TOO_SLOW);
        }
        let failure = match answer {
            Ok(Answer { outcomes: Some(outcomes), .. }) => {
                jobs.into_iter().zip(outcomes).for_each(|(job, outcome)| job.answer(outcome));
                return Ok(());
            }
            Ok(Answer { outcomes: None, .. }) => Failure::TryAgain,
            Err(failure) => failure,
        };
        jobs.into_iter().for_each(|job| job.answer(Err(failure.clone())));
        if failure.is_outage() { Err(failure) } else { Ok(()) }
    }

    async fn send(&self, batch: &Batch<'_>, asking: bool) -> Result<Answer, Failure> {
        let sent = Instant::now();
        let reply = self.connection.run(&SCRIPT, &batch.keys, &batch.arguments, asking).await?;
        let answer = batch.read(&reply)?;
        self.memory.note_answer(answer.server_time, sent);
        Ok(answer)
    }

    /// A Cluster node would serve the third of the subjects that happen to be its own.
    async fn check_not_a_cluster(&self) -> Result<(), Failure> {
        let script = "#!lua flags=no-writes,no-cluster\nreturn 1";
        match self.connection.command("EVAL", vec![script.into(), 0.into()]).await {
            Err(Failure::Refusal(reply)) if reply.contains("no-cluster") => {
                Err(Failure::Setup(USE_CLUSTER_URL.into()))
            }
            reply => reply.map(drop),
        }
    }

    /// Asks with INFO, which managed services allow where they forbid CONFIG.
    async fn check_eviction(&self) -> Option<()> {
        let info = self.connection.command("INFO", vec!["memory".into()]).await.ok()?;
        let policy = connection::text(&info)?
            .lines()
            .find_map(|line| line.strip_prefix("maxmemory_policy:"))?;
        if policy != "noeviction" {
            tracing::warn!(
                server = %self.connection.address(),
                policy,
                "Redis may evict counters when it is full, which refills limits; set maxmemory-policy to noeviction"
            );
        }
        Some(())
    }
}
