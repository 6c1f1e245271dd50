//! Two `weir try` processes under load, and the claims that must hold through any fault.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tower_weir::store::Health;
use tower_weir::{Limiter, Policy, RedisStore};
use weir_tests::{Weir, eventually, within};

use crate::load::{Load, Sample};
use crate::support::{denials, records, used};

/// The `store_timeout`. It is twice `BUSY`, so an answer that waited for it cannot pass for prompt.
pub(crate) const DEADLINE: Duration = Duration::from_secs(1);
/// The allowance for a busy machine: how long any answer may take once it is decided.
pub(crate) const BUSY: Duration = Duration::from_millis(500);
/// The same for the median answer, which a machine's stalls do not move.
pub(crate) const AT_ONCE: Duration = Duration::from_millis(50);
/// As promised, with no allowance.
pub(crate) const RECOVERY: Duration = Duration::from_secs(2);
/// Long enough for several attempts to reconnect, and for an outage that flapped to show it.
const OUTAGE: Duration = Duration::from_millis(1_300);

pub(crate) const LIMIT: u64 = 5;
const DOWN: &str = "Redis is unavailable";
const UP: &str = "Redis is available again";

/// Whether Redis still has every charge that it acknowledged.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Data {
    Kept,
    PartlyLost,
}

pub(crate) struct Drill {
    load: Load,
    weirs: [Weir; 2],
    /// A third process with no traffic, for health and for reading the counters.
    observer: Limiter,
    runtime: Handle,
    _running: oneshot::Sender<()>,
    /// A request refused for a failed store may have been charged only if sent before this.
    doubt_ends: Instant,
}

pub(crate) fn subject(id: &str) -> String {
    format!("param:id={id}")
}

pub(crate) fn median(times: impl IntoIterator<Item = Duration>) -> Duration {
    let mut times: Vec<_> = times.into_iter().collect();
    times.sort();
    times[times.len() / 2]
}

impl Drill {
    /// Starts the load, and waits until some subjects are being denied.
    pub(crate) fn start(url: &str) -> Self {
        let start = Instant::now();
        let drill = Self::start_in_any_state(url);
        eventually("the load reaches a limit", || {
            drill.load.since(start).iter().filter(|sample| sample.status == 429).count() >= 10
        });
        drill
    }

    pub(crate) fn start_in_any_state(url: &str) -> Self {
        let policy = format!(
            "store_timeout: {}ms\n\
             rules: [{{name: each, match: '/{{id}}', key: 'param:id', limit: {LIMIT}/hour}}]",
            DEADLINE.as_millis()
        );
        let weirs = [(); 2].map(|()| {
            Weir::builder().policy(&policy).redis(url).args(["--audit-file", "audit.jsonl"]).start()
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let store = runtime.block_on(RedisStore::connect(url)).unwrap();
        let observer = Limiter::builder(Policy::from_yaml(&policy).unwrap()).store(store);
        let (handle, (running, stopped)) = (runtime.handle().clone(), oneshot::channel());
        thread::spawn(move || runtime.block_on(stopped));
        Self {
            load: Load::start(weirs.iter().map(Weir::addr).collect()),
            weirs,
            observer: observer.build().unwrap(),
            runtime: handle,
            _running: running,
            doubt_ends: Instant::now(),
        }
    }

    /// Says that no request refused from now on can have reached Redis in time to be charged.
    pub(crate) fn end_doubt(&mut self) {
        self.doubt_ends = Instant::now();
    }

    /// The answers to a good number of requests sent from now on.
    pub(crate) fn next_samples(&self) -> Vec<Sample> {
        self.samples_from(Instant::now())
    }

    fn samples_from(&self, start: Instant) -> Vec<Sample> {
        eventually("the load goes on", || Some(self.load.since(start)).filter(|s| s.len() >= 100))
    }

    pub(crate) fn logs(&self) -> [String; 2] {
        self.weirs.each_ref().map(Weir::stderr)
    }

    pub(crate) fn wait_for_log(&self, words: &str) {
        eventually(&format!("both logs say {words:?}"), || {
            self.logs().iter().all(|log| log.contains(words))
        });
    }

    /// Waits until the logs name the cause, and then requires prompt refusals of all.
    pub(crate) fn expect_outage(&mut self, cause: &str) {
        self.expect_outage_of(cause, Health::Down, |_| true);
    }

    /// The same for the ids that `is_lost` picks, while all others must be served.
    pub(crate) fn expect_outage_of(
        &mut self,
        cause: &str,
        health: Health,
        mut is_lost: impl FnMut(&str) -> bool,
    ) {
        self.wait_for_log(DOWN);
        self.wait_for_log(cause);
        let known = Instant::now();
        eventually("health shows the outage", || self.observer.health() == health);
        self.samples_from(known + OUTAGE);
        let samples = self.load.since(known);
        for sample in &samples {
            assert!(sample.latency < BUSY, "an answer waited during a known outage: {sample:?}");
            match (is_lost(&sample.id), sample.status) {
                (true, 503) | (false, 200 | 429) => {}
                // A flood's denial is remembered for a moment.
                (true, 429) if sample.id.starts_with("hot") => {}
                _ => panic!("the wrong answer during an outage: {sample:?}"),
            }
        }
        let usual = median(samples.iter().filter(|s| s.status == 503).map(|s| s.latency));
        assert!(usual < AT_ONCE, "the median refusal took {usual:?} during a known outage");
    }

    /// Call it as soon as Redis is back. Requires lasting service within `RECOVERY`.
    pub(crate) fn expect_recovery(&self) {
        let back = Instant::now();
        within(RECOVERY, "health shows the recovery", || self.observer.health() == Health::Up);
        self.samples_from(back + RECOVERY);
        let samples = self.load.since(back);
        for server in 0..self.weirs.len() {
            let own = || samples.iter().filter(|sample| sample.server == server);
            let last_failure = own().filter(|sample| sample.status == 503).map(|s| s.sent).max();
            let took = last_failure.map_or(Duration::ZERO, |sent| sent - back);
            assert!(took < RECOVERY, "requests still failed {took:?} after Redis was back");
            assert!(own().any(|sample| sample.status == 200));
        }
    }

    /// Requires one line for the outage and one for its end. Redis may give one of `reasons` on
    /// its way back, which is worth a line too.
    pub(crate) fn expect_one_outage_logged(&self, reasons: &[&str]) {
        self.wait_for_log(UP);
        for log in self.logs() {
            let count = |words: &str| log.matches(words).count();
            let further: usize = reasons.iter().map(|reason| count(reason).min(1)).sum();
            assert!((1..=1 + further).contains(&count(DOWN)), "{log}");
            assert_eq!((count(UP), count(" ERROR ")), (1, count(DOWN)), "{log}");
            assert!(count(" WARN ") <= 1, "{log}");
        }
    }

    /// Stops the load, and holds every answer against the deadline, the counters and the audit.
    pub(crate) fn finish(self, data: Data) -> Vec<Sample> {
        self.finish_shard(data, |_| true)
    }

    /// The same where `data` is only of the ids that `is_lost` picks. All others must be exact.
    pub(crate) fn finish_shard(
        mut self,
        data: Data,
        mut is_lost: impl FnMut(&str) -> bool,
    ) -> Vec<Sample> {
        let samples = self.load.stop();
        let mut by_id = BTreeMap::<&str, Vec<&Sample>>::new();
        for sample in &samples {
            assert!(sample.latency < DEADLINE + BUSY, "past the deadline: {sample:?}");
            assert!(matches!(sample.status, 200 | 429 | 503), "{sample:?}");
            by_id.entry(&sample.id).or_default().push(sample);
        }

        let by_id: Vec<_> = by_id.into_iter().collect();
        for chunk in by_id.chunks(100) {
            let read = async |id: &str| used(&self.observer, "each", &subject(id)).await;
            let charges = self.runtime.block_on(join_all(chunk.iter().map(|(id, _)| read(id))));
            for ((id, own), charged) in chunk.iter().zip(charges) {
                let passed = own.iter().filter(|sample| sample.status == 200).count() as u64;
                let in_doubt = own.iter().filter(|s| s.status == 503 && s.sent < self.doubt_ends);
                let most = LIMIT.min(passed + in_doubt.count() as u64);
                assert!(charged <= most, "charged {charged} times for {own:?}");
                if data == Data::PartlyLost && is_lost(id) {
                    assert!(passed <= LIMIT + charged, "{own:?}");
                } else {
                    let denied = own.iter().any(|sample| sample.status == 429);
                    let least = if denied { LIMIT.max(passed) } else { passed };
                    assert!(least <= charged, "{charged} charges for {own:?}");
                }
            }
        }

        for (server, weir) in self.weirs.iter().enumerate() {
            assert!(weir.terminate().success());
            let refused = samples.iter().filter(|s| s.server == server && s.status != 200);
            assert_eq!(denials(&records(&weir.dir().join("audit.jsonl"))), refused.count());
        }
        samples
    }
}
