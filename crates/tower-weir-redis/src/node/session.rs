//! Script calls on one connection, from its first probe until it fails.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tower_weir_core::Timestamp;

use super::Job;
use crate::batch::{Answer, Batch, SCRIPT, Times};
use crate::connection::{self, Connection};
use crate::failure::Failure;
use crate::settings::{Address, Settings};

const CONNECT_LIMIT: Duration = Duration::from_millis(1_200);
const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const FIRST_PATIENCE: Duration = Duration::from_secs(1);

/// What a node knows beyond one connection.
#[derive(Default)]
pub(super) struct Memory(Mutex<Known>);

#[derive(Default)]
struct Known {
    longest_timeout: Option<Duration>,
    /// A key of the last call that Redis refused. Probes use it, since an ACL or a broken
    /// Cluster refuses only calls that have keys.
    refused_key: Option<Bytes>,
    /// A reading of the server's clock, and when the call that took it was sent.
    clock: Option<(Timestamp, Instant)>,
    checked_eviction: bool,
}

impl Memory {
    /// How long a server may be silent before it is down: as long as any request would wait.
    pub(super) fn patience(&self) -> Duration {
        self.0.lock().longest_timeout.map_or(FIRST_PATIENCE, |timeout| timeout.max(LEAST_PATIENCE))
    }
}

pub(super) struct Session<'a> {
    pub(super) connection: Arc<Connection>,
    settings: &'a Settings,
    memory: &'a Memory,
}

impl<'a> Session<'a> {
    /// Connects, and proves that the script can run. PING would not: a full or read-only server answers it.
    pub(super) async fn open(
        address: &Address,
        settings: &'a Settings,
        memory: &'a Memory,
    ) -> Result<Self, Failure> {
        let limit = CONNECT_LIMIT.max(memory.patience());
        let connection =
            Arc::new(Connection::open(address, &settings.login, settings, limit).await?);
        let session = Self { connection, settings, memory };
        session.round(Vec::new()).await?;
        if !std::mem::replace(&mut memory.0.lock().checked_eviction, true) {
            let _ = timeout(memory.patience(), session.check_eviction()).await;
        }
        Ok(session)
    }

    /// Sends the jobs in as few calls as may be, or a probe if there are none. Fails on an outage.
    pub(super) async fn round(&self, mut jobs: Vec<Job>) -> Result<(), Failure> {
        if let Some(longest) = jobs.iter().map(|job| job.deadline - job.made).max() {
            let mut known = self.memory.0.lock();
            known.longest_timeout = known.longest_timeout.max(Some(longest));
        }
        let calls = async {
            let route = |job: &Job| (job.slot, job.asking);
            match jobs.first().map(route) {
                None => self.probe().await,
                Some(first) if jobs.iter().all(|job| route(job) == first) => self.call(jobs).await,
                Some(_) => {
                    jobs.sort_by_key(route);
                    let sizes: Vec<_> =
                        jobs.chunk_by(|a, b| route(a) == route(b)).map(<[Job]>::len).collect();
                    let mut jobs = jobs.into_iter();
                    let calls =
                        sizes.into_iter().map(|size| self.call(jobs.by_ref().take(size).collect()));
                    try_join_all(calls).await.map(drop)
                }
            }
        };
        let mut calls = std::pin::pin!(calls);
        match timeout(self.memory.patience(), &mut calls).await {
            Ok(result) => result,
            // If it was this process that stalled, the reply is waiting to be read.
            Err(_) => {
                timeout(Duration::from_millis(5), calls).await.unwrap_or(Err(Failure::Silence))
            }
        }
    }

    async fn probe(&self) -> Result<(), Failure> {
        let key = self.memory.0.lock().refused_key.clone();
        match self.send(&Batch::probe(key), false).await {
            Err(failure) if failure.is_outage() => Err(failure),
            _ => Ok(()),
        }
    }

    async fn call(&self, mut jobs: Vec<Job>) -> Result<(), Failure> {
        let now = Instant::now();
        jobs.extract_if(.., |job| job.deadline <= now)
            .for_each(|job| job.answer(Err(Failure::TryAgain)));
        let Some(first) = jobs.iter().min_by_key(|job| job.deadline) else { return Ok(()) };
        let times = Times {
            not_after: self.on_server_clock(first.deadline),
            now: self.settings.clock.as_ref().map(|clock| clock.now()),
        };
        let batch = Batch::new(jobs.iter().map(|job| &*job.request).collect(), times);
        let failure = match self.send(&batch, first.asking).await {
            Ok(Answer { outcomes: Some(outcomes), .. }) => {
                jobs.into_iter().zip(outcomes).for_each(|(job, outcome)| job.answer(outcome));
                return Ok(());
            }
            Ok(Answer { outcomes: None, .. }) => Failure::TryAgain,
            Err(failure) => failure,
        };
        if let Failure::Refusal(_) = failure {
            self.memory.0.lock().refused_key = batch.keys.first().cloned();
        }
        jobs.into_iter().for_each(|job| job.answer(Err(failure.clone())));
        if failure.is_outage() { Err(failure) } else { Ok(()) }
    }

    async fn send(&self, batch: &Batch<'_>, asking: bool) -> Result<Answer, Failure> {
        let sent = Instant::now();
        let reply = self.connection.run(&SCRIPT, &batch.keys, &batch.arguments, asking).await?;
        let answer = batch.read(&reply)?;
        self.memory.0.lock().clock = Some((answer.server_time, sent));
        Ok(answer)
    }

    /// Lets the script refuse a call that sat in a socket while Redis was frozen. It errs late, by
    /// the time a call takes to arrive.
    fn on_server_clock(&self, instant: Instant) -> Option<Timestamp> {
        let (reading, sent) = self.memory.0.lock().clock?;
        let later = u64::try_from((instant - sent).as_micros()).ok()?;
        Some(Timestamp::from_micros(reading.as_micros().saturating_add(later)))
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
