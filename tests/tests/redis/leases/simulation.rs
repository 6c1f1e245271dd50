//! Many limiters share one leased limit on a paused clock. The benchmarks run this at full size.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tower_weir::store::FakeClock;
use tower_weir::{Call, Limiter, Policy};

use super::distant::Distant;

const TICK: Duration = Duration::from_millis(1);
/// Shares no factor with a window's thousand ticks, so shifts fall in different parts of it.
const TICKS_BETWEEN_SHIFTS: u64 = 323;

/// How requests fall on the processes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Spread {
    Even,
    /// A tenth of the processes get nine tenths of the requests.
    Skewed,
    /// The same, and about three times a second it is another tenth.
    Shifting,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fleet {
    pub(crate) processes: usize,
    pub(crate) spread: Spread,
    /// For each calendar second.
    pub(crate) limit: u64,
    pub(crate) requests_a_second: u64,
    pub(crate) seconds: u64,
    pub(crate) seed: u64,
}

#[derive(Debug)]
pub(crate) struct Findings {
    /// In all windows together.
    pub(crate) over_the_limit: u64,
    /// How many fewer were admitted than with no lease, in the worst window.
    pub(crate) refused_too_early: u64,
    pub(crate) calls_a_second: u64,
}

impl Spread {
    fn pick(self, processes: usize, tick: u64, random: &mut fastrand::Rng) -> usize {
        let tenth = processes / 10;
        let first_busy = match self {
            Self::Even => return random.usize(..processes),
            Self::Skewed => 0,
            Self::Shifting => (tick / TICKS_BETWEEN_SHIFTS) as usize * tenth,
        };
        let among = if random.u8(..10) < 9 { 0..tenth } else { tenth..processes };
        (first_busy + random.usize(among)) % processes
    }
}

impl Fleet {
    pub(crate) fn simulate(self) -> Findings {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().expect("a runtime").block_on(self.run())
    }

    async fn run(self) -> Findings {
        let (store, started) = (Distant::new(TICK), Instant::now());
        let rule = format!("limit: {}/second, algorithm: calendar, lease: true", self.limit);
        let policy = Policy::from_yaml(&format!("rules: [{{name: all, key: global, {rule}}}]"));
        let policy = policy.expect("a valid policy");
        let process = |_| {
            // The hosts' wall clocks stand still: nothing may depend on them.
            let builder = Limiter::builder(policy.clone()).clock(FakeClock::new());
            builder.store(store.clone()).without_audit().build().expect("a limiter")
        };
        let limiters: Vec<_> = (0..self.processes).map(process).collect();

        let admitted: Arc<[AtomicU64]> = (0..self.seconds).map(|_| 0.into()).collect();
        let mut arrived = vec![0; admitted.len()];
        let mut random = fastrand::Rng::with_seed(self.seed);
        for tick in 0..self.seconds * 1_000 {
            sleep_until(started + TICK * tick as u32).await;
            let window = store.age().as_secs() as usize;
            for _ in 0..self.requests_a_second / 1_000 {
                let limiter = limiters[self.spread.pick(self.processes, tick, &mut random)].clone();
                let admitted = admitted.clone();
                let mut request = Box::pin(async move {
                    let decision = limiter.check(&Call::new("all")).await.expect("a decision");
                    admitted[window].fetch_add(decision.is_allowed().into(), Relaxed);
                });
                arrived[window] += 1;
                // Most are decided at once, and need no task.
                if request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
                    tokio::spawn(request);
                }
            }
        }
        let calls_a_second = store.calls.load(Relaxed) / self.seconds;
        sleep(10 * TICK).await;

        let admitted = || admitted.iter().map(|count| count.load(Relaxed));
        let short =
            admitted().zip(arrived).map(|(got, asked)| self.limit.min(asked).saturating_sub(got));
        Findings {
            over_the_limit: admitted().map(|count| count.saturating_sub(self.limit)).sum(),
            refused_too_early: short.max().unwrap_or(0),
            calls_a_second,
        }
    }
}
