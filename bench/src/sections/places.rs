//! What open streams cost Redis while their places are renewed.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tower_weir::RedisStore;
use tower_weir::policy::Limit;
use tower_weir::store::{Action, Entry, Operation, Place, Scope, Store};
use weir_bench::report::{Samples, row};
use weir_tests::{Cluster, Redis};

use super::load::{runtime, totals};

const STREAMS: u32 = 10_000;
/// Each place is renewed once in this time.
const ROUND: Duration = Duration::from_secs(5);
/// Together they outlast a lease, so the places that are left have been renewed.
const ROUNDS: usize = 5;

pub fn open_streams() {
    let redis = Redis::start();
    hold("Redis CPU for 10,000 open streams of as many subjects", redis.url(), &[&redis], STREAMS);
    let redis = Redis::start();
    hold("The same, all of one subject", redis.url(), &[&redis], 1);
    let cluster = Cluster::start();
    let work = "As many subjects on a Cluster of three, its servers added up";
    hold(work, cluster.url(), &cluster.primaries(), STREAMS);
}

fn hold(work: &str, url: &str, servers: &[&Redis], subjects: u32) {
    let (scope, limits) =
        (Scope::new("weir", "chat"), [Limit::in_flight(20_000).expect("a limit")]);
    let rounds = runtime().block_on(async {
        let store = RedisStore::connect(url).await.expect("a URL");
        let send = |action, stream: u32| {
            let subject = format!("user:{}", stream % subjects);
            let entries = [Entry::new(&scope, &subject, &limits).with_place(Some(Place::new()))];
            store.apply(&Operation::new(action, &entries))
        };
        // Streams that open at different times fall due at different times, and share fewer calls.
        let (mut charges, mut ticks) = (JoinSet::new(), tokio::time::interval(ROUND / 1_000));
        for stream in 0..STREAMS {
            if stream % (STREAMS / 1_000) == 0 {
                ticks.tick().await;
            }
            charges.spawn(send(Action::Charge, stream));
        }
        for outcome in charges.join_all().await {
            assert!(outcome.expect("an answer").is_admitted());
        }

        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let (before, started) = (totals(servers), Instant::now());
            tokio::time::sleep(ROUND).await;
            let (after, seconds) = (totals(servers), started.elapsed().as_secs_f64());
            rounds.push([0, 2].map(|index| (after[index] - before[index]) / seconds));
        }
        let mut held = 0;
        for subject in 0..subjects {
            held += send(Action::Peek, subject).await.expect("an answer").verdicts()[0].usages()[0]
                .used();
        }
        assert_eq!(held, u64::from(STREAMS));
        rounds
    });
    let share: Samples = rounds.iter().map(|[cpu, _]| cpu * 100.0).collect();
    let calls: Samples = rounds.iter().map(|[_, calls]| *calls).collect();
    row(work, &share, "% of one core", format_args!("{:.0} script calls a second", calls.median()));
}
