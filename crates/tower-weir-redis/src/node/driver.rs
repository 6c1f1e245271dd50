//! The task behind a node: connect, serve until that fails, and connect again.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};

use super::job::Job;
use super::memory::Memory;
use super::rounds::Rounds;
use super::session::Session;
use super::status::Status;
use crate::activity::Activity;
use crate::failure::Failure;
use crate::settings::Settings;

/// The most `Request::weight` in a round, which keeps a script call under a millisecond.
const ROUND_WEIGHT: usize = 600;
/// Fewer requests are not worth the fixed cost of a second call.
const LEAST_HALVED: usize = 8;

const RETRY_EVERY: Duration = Duration::from_millis(200);
/// A refused connection costs next to nothing, so a request may ask for a try this much sooner.
const TRIAL_AFTER: Duration = Duration::from_millis(5);
/// An attempt to connect that hangs has a fresh one beside it this often.
const FRESH_ATTEMPT: Duration = Duration::from_secs(1);
/// An outage is logged as over after this, so that a server on the brink is one outage.
const STEADY: Duration = Duration::from_secs(1);
/// A connection with no traffic is tried this often, so that health is known, unless the app is idle.
const HEARTBEAT: Duration = Duration::from_millis(500);

struct Driver {
    queue: mpsc::Receiver<Job>,
    /// A job that was taken from the queue and has not been sent.
    held: Option<Job>,
    status: Arc<Status>,
    activity: Arc<Activity>,
}

pub(super) async fn run(
    queue: mpsc::Receiver<Job>,
    status: Arc<Status>,
    memory: Arc<Memory>,
    settings: Arc<Settings>,
) {
    let mut driver =
        Driver { queue, held: None, status: status.clone(), activity: settings.activity.clone() };
    loop {
        let mut opening = pin!(open(&status, &settings, &memory));
        let opened = tokio::select! {
            opened = &mut opening => opened,
            // Connecting may take longer than a request can wait.
            () = sleep(memory.patience()) => {
                driver.give_up(&Failure::Silence);
                opening.await
            }
        };
        let started = Instant::now();
        let failure = match opened {
            Ok(session) => match driver.serve(&session).await {
                Ok(()) => return,
                // Proxies and idle timeouts close healthy connections. That is no outage yet.
                Err(Failure::Connection(_)) if started.elapsed() > RETRY_EVERY => continue,
                Err(failure) => failure,
            },
            Err(failure) => failure,
        };
        // A runtime that is shutting down may end the socket's task before this one. That is no outage.
        if matches!(failure, Failure::Connection(_)) {
            sleep(Duration::from_millis(1)).await;
        }
        driver.give_up(&failure);
        if !driver.pause(&failure).await {
            return;
        }
    }
}

/// The first attempt is given time, for a distant server. Fresh ones find a server that is back
/// while the first still waits for packets that were lost.
async fn open<'a>(
    status: &'a Status,
    settings: &'a Settings,
    memory: &'a Memory,
) -> Result<Session<'a>, Failure> {
    let attempt = || Session::open(status, settings, memory);
    let fresh = async {
        sleep(FRESH_ATTEMPT).await;
        loop {
            if let Ok(opened) = timeout(FRESH_ATTEMPT, attempt()).await {
                return opened;
            }
        }
    };
    tokio::select! {
        opened = attempt() => opened,
        opened = fresh => opened,
    }
}

impl Driver {
    /// Serves until the session fails or the node is no longer wanted.
    async fn serve(&mut self, session: &Session<'_>) -> Result<(), Failure> {
        self.status.mark_up(session.connection.clone(), self.activity.is_idle());
        let (mut rounds, round) = (Rounds::new(), |jobs| move || session.round(jobs));
        let mut closed = pin!(session.connection.closed());
        let started = Instant::now();
        let mut heartbeat = tokio::time::interval_at(started + HEARTBEAT, HEARTBEAT);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut unused, mut probed) = (true, started);
        poll_fn(|context| {
            rounds.advance(context)?;
            if closed.as_mut().poll(context).is_ready() {
                return Poll::Ready(Err(Failure::closed()));
            }
            if rounds.has_room() {
                match self.poll_next(context) {
                    Poll::Ready(Some(first)) => {
                        unused = false;
                        rounds.start(round(self.gather(first, rounds.is_empty())), context)?;
                        // The socket's task sends this round before the next is made. Redis answers
                        // what it reads together only once it has done all of that.
                        context.waker().wake_by_ref();
                    }
                    Poll::Ready(None) if rounds.is_empty() => return Poll::Ready(Ok(())),
                    _ => {}
                }
            }
            while heartbeat.poll_tick(context).is_ready() {
                if started.elapsed() >= STEADY {
                    self.status.end_outage();
                }
                // Traffic says nothing of a shard that it does not meet.
                let is_due = std::mem::replace(&mut unused, true) && rounds.is_empty()
                    || self.status.has_lost_a_shard() && rounds.has_room();
                if self.activity.allows_upkeep(probed) && is_due {
                    probed = Instant::now();
                    rounds.start(round(Vec::new()), context)?;
                }
            }
            Poll::Pending
        })
        .await
    }

    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Job>> {
        match self.held.take() {
            Some(job) => Poll::Ready(Some(job)),
            None => self.queue.poll_recv(context),
        }
    }

    /// Takes what is already waiting. A round never waits to fill.
    ///
    /// An idle server gets half. It then works on the other half while this process deals with the
    /// first answers; with one round each would stand still while the other works.
    fn gather(&mut self, first: Job, is_server_idle: bool) -> Vec<Job> {
        let (waiting, mut weight) = (1 + self.queue.len(), first.request.weight());
        let most = if is_server_idle && waiting >= LEAST_HALVED { waiting / 2 } else { waiting };
        let mut jobs = Vec::with_capacity(most.min(ROUND_WEIGHT / 5));
        jobs.push(first);
        while jobs.len() < most
            && let Ok(job) = self.queue.try_recv()
        {
            weight += job.request.weight();
            if weight > ROUND_WEIGHT {
                self.held = Some(job);
                break;
            }
            jobs.push(job);
        }
        jobs
    }

    /// Marks the server down and fails all that waits, so that no backlog is left to replay.
    fn give_up(&mut self, failure: &Failure) {
        self.status.allow_trial(false);
        self.status.mark_down(failure);
        while let Some(job) = self.held.take().or_else(|| self.queue.try_recv().ok()) {
            job.answer(Err(failure.clone()));
        }
    }

    /// Waits until it is time to connect again. Returns whether the node is still wanted.
    async fn pause(&mut self, failure: &Failure) -> bool {
        sleep(TRIAL_AFTER).await;
        // Letting one request through, until the next attempt has failed, is what makes the first
        // one after a restart succeed.
        let (started, is_unreachable) = (Instant::now(), matches!(failure, Failure::Connection(_)));
        self.status.allow_trial(is_unreachable);
        loop {
            if let Ok(next) = timeout(RETRY_EVERY, self.queue.recv()).await {
                self.held = next;
                return self.held.is_some();
            }
            // A server that answers, if only to refuse, may bill for it.
            if is_unreachable || self.activity.allows_upkeep(started) {
                return true;
            }
            self.status.allow_trial(true);
        }
    }
}
