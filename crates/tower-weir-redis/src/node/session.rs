//! Script calls on one connection, from its first probe until it fails.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, timeout, timeout_at};

use super::checkup::Checkup;
use super::grouping::Grouping;
use super::job::{self, Job};
use super::memory::Memory;
use super::opening::{self, ServerKind};
use super::status::Status;
use crate::batch::{Answer, Batch};
use crate::connection::Connection;
use crate::failure::Failure;
use crate::request::Part;
use crate::script::SCRIPT;
use crate::settings::{Settings, Shape};
use crate::sharing::Sharing;
use crate::wire::Times;

const LEAST_GRACE: Duration = Duration::from_millis(5);
/// The most round trips that the first probes, or a survey, take.
const OPENING_TRIPS: u32 = 4;
const TOO_SLOW: &str = "answers come after `store_timeout`; raise it, or add shards";

pub(super) struct Session<'a> {
    pub(super) connection: Arc<Connection>,
    grouping: Grouping,
    checkup: Checkup<'a>,
    /// Whether the server runs no script that has no key, as a proxy does not.
    needs_key: bool,
    status: &'a Status,
    settings: &'a Settings,
    memory: &'a Memory,
}

impl<'a> Session<'a> {
    /// Connects, and proves that the script can run.
    pub(super) async fn open(
        status: &'a Status,
        settings: &'a Settings,
        memory: &'a Memory,
    ) -> Result<Self, Failure> {
        let (connection, kind) = opening::connect(&status.address, settings, memory).await?;
        let needs_key = kind == ServerKind::NeedsKey;
        // Sentinels and Cluster nodes name the servers themselves, so there is nothing to find out.
        let known = (settings.shape != Shape::Single).then_some(Sharing::AnyKeys);
        let session = Self {
            connection: Arc::new(connection),
            grouping: Grouping::new(known, needs_key),
            checkup: Checkup::new(kind, &settings.shape, status, memory),
            needs_key,
            status,
            settings,
            memory,
        };
        let trips = if kind == ServerKind::AsExpected { 1 } else { OPENING_TRIPS };
        let probes = session.checkup.first(&session.connection);
        patiently(|| memory.longest_patience() * trips, probes).await?;
        if needs_key {
            memory.note_need_of_key();
        }
        // Better now than at the cost of a request's time.
        let will_need_survey = memory.has_surveyed() && !settings.activity.is_idle();
        if let Some(key) = memory.recent_key().filter(|_| will_need_survey) {
            let survey = session.grouping.survey(&session.connection, &key);
            patiently(|| memory.longest_patience() * OPENING_TRIPS, survey).await?;
        }
        Ok(session)
    }

    /// Sends the jobs in as few calls as may be, or a probe if there are none. Fails on an outage.
    pub(super) async fn round(&self, jobs: Vec<Job>) -> Result<(), Failure> {
        self.memory.note_round(&jobs);
        let allowed = if jobs.is_empty() { Memory::longest_patience } else { Memory::patience };
        patiently(|| allowed(self.memory) * self.checkup.trips(), async {
            // Rare ways are boxed, or every round would carry and copy their size.
            let [first, rest @ ..] = &jobs[..] else {
                return Box::pin(self.checkup.regular(&self.connection, self.has_shards())).await;
            };
            let sharing = match self.grouping.for_jobs(&jobs) {
                Some(sharing) => sharing,
                None => {
                    self.memory.note_survey();
                    let key = &first.request.parts[0].key;
                    Box::pin(self.grouping.survey(&self.connection, key)).await?
                }
            };
            let may_share = sharing == Sharing::AnyKeys
                || Sharing::that_parts(&job::keys(&jobs)).is_none_or(|parting| parting < sharing);
            if may_share && rest.iter().all(|job| job.route == first.route) {
                self.call(jobs).await
            } else {
                Box::pin(self.call_apart(jobs, sharing)).await
            }
        })
        .await
    }

    /// Whether there are signs of several servers behind this one address.
    fn has_shards(&self) -> bool {
        self.needs_key || self.grouping.known().is_some_and(|sharing| sharing != Sharing::AnyKeys)
    }

    async fn call_apart(&self, mut jobs: Vec<Job>, sharing: Sharing) -> Result<(), Failure> {
        for job in jobs.extract_if(.., |job| sharing.group_of(&job.request).is_none()) {
            job.answer(Err(Failure::Split));
        }
        let order = |a: &Job, b: &Job| {
            let [one, other] = [a, b].map(|job| sharing.group(&job.request.parts[0].key));
            a.route.cmp(&b.route).then_with(|| one.cmp(other))
        };
        jobs.sort_by(order);
        let sizes: Vec<_> = jobs.chunk_by(|a, b| order(a, b).is_eq()).map(<[Job]>::len).collect();
        let mut jobs = jobs.into_iter();
        let calls = sizes.into_iter().map(|size| self.call(jobs.by_ref().take(size).collect()));
        try_join_all(calls).await.map(drop)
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
            // The server has been given more shards since the survey.
            Err(Failure::CrossSlot) => match Sharing::that_parts(&job::keys(&jobs)) {
                Some(sharing) => {
                    self.grouping.narrow(sharing);
                    Failure::TryAgain
                }
                None if jobs.iter().any(|job| job.request.parts.iter().any(Part::has_two_keys)) => {
                    Failure::Split
                }
                None => Failure::CrossSlot,
            },
            Err(failure) => failure,
        };
        let key = jobs.first().map(|job| job.request.first_key());
        jobs.into_iter().for_each(|job| job.answer(Err(failure.clone())));
        Box::pin(self.checkup.weigh(&self.connection, failure, key, self.has_shards())).await
    }

    async fn send(&self, batch: &Batch<'_>, asking: bool) -> Result<Answer, Failure> {
        let sent = Instant::now();
        let reply = self.connection.run(&SCRIPT, &batch.keys, &batch.arguments, asking).await?;
        let answer = batch.read(&reply)?;
        self.memory.note_answer(answer.server_time, sent, self.has_shards());
        Ok(answer)
    }
}

/// Fails with `Silence` once the time allowed is over. That time can grow meanwhile, since a later
/// round can bring a request that will wait longer.
async fn patiently<T>(
    allowed: impl Fn() -> Duration,
    calls: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let (mut calls, sent, mut patience) = (pin!(calls), Instant::now(), Duration::ZERO);
    while patience < allowed() {
        patience = allowed();
        if let Ok(result) = timeout_at(sent + patience, &mut calls).await {
            return result;
        }
    }
    // A timer that fires late shows that this process stalled, which is not Redis's fault.
    let grace = (sent + patience).elapsed().min(patience).max(LEAST_GRACE);
    timeout(grace, calls).await.unwrap_or(Err(Failure::Silence))
}
