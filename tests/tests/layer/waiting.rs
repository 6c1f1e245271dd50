//! `max_wait` and `acquire`, on Tokio's paused clock.

use std::convert::Infallible;
use std::time::Duration;

use axum::http::{Request, Response};
use futures_util::future::join_all;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::control::{Change, Target};
use tower_weir::store::{Clock, FakeClock, Timestamp};
use tower_weir::{Call, Caller, Decision, Limiter, MemoryStore, Reason};
use weir_tests::Logs;

use crate::support::{Stage, policy};

const PACED: &str = "limit: {limit: 10/second, algorithm: token-bucket, burst: 1}";

#[derive(Debug)]
struct TokioClock(Instant);

impl Clock for TokioClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_micros(
            FakeClock::new().now().as_micros() + self.0.elapsed().as_micros() as u64,
        )
    }
}

fn limiter(rules: &str) -> Limiter {
    Limiter::builder(policy(&format!("rules: [{rules}]")))
        .clock(TokioClock(Instant::now()))
        .build()
        .unwrap()
}

/// The status, and after how many hundredths of a second it came.
async fn request(limiter: &Limiter, path: &str) -> (u16, u128) {
    let app = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(())));
    let started = Instant::now();
    let Ok(response) =
        limiter.layer().layer(app).oneshot(Request::get(path).body(()).unwrap()).await;
    (response.status().as_u16(), started.elapsed().as_millis() / 10)
}

async fn acquire(limiter: &Limiter, call: Call<'_>) -> (Decision, u128) {
    let started = Instant::now();
    (limiter.acquire(&call).await.unwrap(), started.elapsed().as_millis() / 10)
}

#[tokio::test(start_paused = true)]
async fn requests_that_will_fit_go_in_the_order_they_came_and_the_rest_are_refused_at_once() {
    let (logs, recorder) = (Logs::capture(), PrometheusBuilder::new().build_recorder());
    let _installed = metrics::set_default_local_recorder(&recorder);
    let limiter =
        limiter(&format!("{{name: paced, match: '*', key: global, {PACED}, max_wait: 450ms}}"));
    let (answers, midway) = tokio::join!(join_all((0..8).map(|_| request(&limiter, "/"))), async {
        sleep(Duration::from_millis(150)).await;
        recorder.handle().render()
    });
    let admitted = [0, 10, 20, 30, 40].map(|at| (200, at));
    assert_eq!(answers, [&admitted[..], &[(429, 0); 3]].concat());

    assert!(limiter.flush().await);
    assert_eq!(logs.lines_with("RATE_LIMIT_DENIED").len(), 3);
    assert!(midway.contains("rate_guard_waiting{op=\"paced\"} 3\n"), "{midway}");
    for line in [
        r#"rate_guard_waiting{op="paced"} 0"#,
        r#"rate_guard_wait_seconds_count{op="paced"} 4"#,
        r#"rate_guard_throttled{op="paced",key_type="global"} 3"#,
    ] {
        assert!(recorder.handle().render().lines().any(|own| own == line), "{line}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_admits_its_amount_at_each_opening() {
    for algorithm in ["fixed", "sliding"] {
        let rule = format!(
            "{{name: r, match: '*', key: global, limit: 2/second, algorithm: {algorithm}, max_wait: 2500ms}}"
        );
        let limiter = limiter(&rule);
        let answers = join_all((0..7).map(|_| request(&limiter, "/"))).await;
        assert_eq!(
            answers,
            [(200, 0), (200, 0), (200, 100), (200, 100), (200, 200), (200, 200), (429, 0)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_cheap_newcomer_does_not_pass_a_dear_request_that_waits() {
    let limiter =
        limiter("{name: r, key: global, limit: 10/second, algorithm: token-bucket, max_wait: 5s}");
    let calls = [10, 8, 1, 11].map(|cost| acquire(&limiter, Call::new("r").with_cost(cost)));
    let answers = join_all(calls).await.into_iter().map(|(it, at)| (it.is_allowed(), at));
    assert_eq!(Vec::from_iter(answers), [(true, 0), (true, 80), (true, 90), (false, 0)]);
    assert!(!limiter.check(&Call::new("r")).await.unwrap().is_allowed(), "`check` never waits");
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_hangs_up_pays_nothing_and_the_next_moves_up() {
    let rules = format!(
        "{{name: r, match: '*', key: global, {PACED}, max_wait: 1s}}, {{name: all, match: '*', key: global, limit: 9/day}}"
    );
    let limiter = limiter(&rules);
    let impatient = timeout(Duration::from_millis(50), request(&limiter, "/"));
    let (first, gone, next) =
        tokio::join!(request(&limiter, "/"), impatient, request(&limiter, "/"));
    assert_eq!((first, gone.ok(), next), ((200, 0), None, (200, 10)));
    assert_eq!(limiter.peek(&Call::new("all")).await.unwrap().tightest().unwrap().used(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_another_rule_refuses_does_not_wait() {
    let rules = format!(
        "{{name: r, match: '*', key: global, {PACED}, max_wait: 1s}}, {{name: shut, match: /shut, key: global, limit: 0/day}}"
    );
    let limiter = limiter(&rules);
    let answers =
        join_all(["/", "/shut", "/", "/shut", "/"].map(|path| request(&limiter, path))).await;
    assert_eq!(answers, [(200, 0), (429, 0), (200, 10), (429, 0), (200, 20)]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_is_no_strike_towards_a_ban_but_being_turned_away_is() {
    let ban = "ban: {after: 2, within: 1m, for: 1h}";
    let limiter =
        limiter(&format!("{{name: r, match: '*', key: global, {PACED}, max_wait: 350ms, {ban}}}"));
    let burst = async |count| join_all((0..count).map(|_| request(&limiter, "/"))).await;
    assert!(burst(4).await.iter().all(|(status, _)| *status == 200));
    sleep(Duration::from_secs(1)).await;
    burst(6).await;
    let peeked = limiter.peek(&Call::new("r")).await.unwrap();
    assert_eq!(peeked.refusal().map(|refusal| refusal.reason()), Some(Reason::Banned));
}

#[tokio::test(start_paused = true)]
async fn a_place_in_flight_is_waited_for_until_the_time_is_up() {
    let limiter = limiter("{name: r, key: global, limit: 1 in flight, max_wait: 1s}");
    let (held, _) = acquire(&limiter, Call::new("r")).await;
    let end = async {
        sleep(Duration::from_millis(300)).await;
        drop(held);
    };
    let ((second, waited), (third, gave_up), ()) =
        tokio::join!(acquire(&limiter, Call::new("r")), acquire(&limiter, Call::new("r")), end);
    assert!(second.is_allowed() && (30..40).contains(&waited), "{waited}");
    assert_eq!((third.refusal().unwrap().limit_type(), gave_up), (Some("in_flight"), 100));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_wait_for_one_subject_and_ten_thousand_in_all() {
    let limiter = limiter("{name: r, key: user, limit: 2000/hour, max_wait: 2h}");
    let call = |user: usize| Call::new("r").with_caller(Caller::new().with_user(user.to_string()));
    for (user, waiting) in (0..11).zip([1_000; 10].into_iter().chain([0])) {
        let _ = limiter.check(&call(user).with_cost(2_000)).await.unwrap();
        let spawn =
            |limiter: Limiter| tokio::spawn(async move { limiter.acquire(&call(user)).await });
        let tasks = Vec::from_iter((0..1_005).map(|_| spawn(limiter.clone())));
        sleep(Duration::from_millis(1)).await;
        assert_eq!(tasks.iter().filter(|task| !task.is_finished()).count(), waiting);
    }
}

#[tokio::test]
async fn on_redis_two_processes_that_wait_are_all_admitted_and_each_charged_once() {
    let (stage, yaml) = (
        Stage::redis(),
        "rules: [{name: r, key: global, limit: [2 in flight, 99/day], max_wait: 1m}]",
    );
    let limiters = [stage.limiter(yaml).await, stage.limiter(yaml).await];
    let work = async |number: usize| {
        let decision = limiters[number % 2].acquire(&Call::new("r")).await.unwrap();
        sleep(Duration::from_millis(5)).await;
        assert!(decision.is_allowed() && decision.limits().next().unwrap().used() <= 2);
    };
    join_all((0..30).map(work)).await;
    assert_eq!(
        limiters[0].peek(&Call::new("r")).await.unwrap().limits().last().unwrap().used(),
        30
    );
}

#[tokio::test(start_paused = true)]
async fn all_who_wait_heed_an_override_or_a_block_made_meanwhile() {
    let (ann, hour) = (|| Target::user("ann"), Duration::from_secs(3_600));
    let call = || Call::new("r").with_caller(Caller::new().with_user("ann"));
    for (limit, change, expected) in [
        ("1/8s", Change::block(ann(), hour), Some(Reason::Banned)),
        ("1/8s", Change::limits("r", ann(), "0/8s", hour), Some(Reason::LimitExceeded)),
        ("1/8s", Change::limits("r", ann(), "9/8s", hour), None),
        ("1/8s", Change::shadow("r", Target::everyone(), hour), None),
        ("1 in flight", Change::block(ann(), hour), Some(Reason::Banned)),
        ("1 in flight", Change::limits("r", ann(), "5 in flight", hour), None),
    ] {
        let limiter = limiter(&format!("{{name: r, key: user, limit: {limit}, max_wait: 20s}}"));
        let _first = acquire(&limiter, call()).await;
        let (waited, _) =
            tokio::join!(join_all([(); 2].map(|()| acquire(&limiter, call()))), async {
                sleep(Duration::from_millis(1_100)).await;
                limiter.control(change.clone()).await.unwrap()
            });
        for (decision, hundredths) in waited {
            assert_eq!(decision.refusal().map(|it| it.reason()), expected, "{change:?}");
            assert!((110..=140).contains(&hundredths), "{change:?}: {hundredths}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_for_someone_else_moves_nobody_in_the_queue() {
    let limiter = limiter("{name: r, match: '*', key: global, limit: 1/second, max_wait: 5s}");
    let (answers, _) = tokio::join!(join_all((0..3).map(|_| request(&limiter, "/"))), async {
        sleep(Duration::from_millis(300)).await;
        limiter.control(Change::block(Target::user("bob"), Duration::from_secs(60))).await.unwrap()
    });
    assert_eq!(answers, [(200, 0), (200, 100), (200, 200)]);
}

#[tokio::test(start_paused = true)]
async fn a_queue_tells_of_the_ban_that_its_refusals_have_set_off() {
    let ban = "ban: {after: 2, within: 1m, for: 1h}";
    let limiter = limiter(&format!("{{name: r, key: global, limit: 1/10s, max_wait: 12s, {ban}}}"));
    let answers = join_all((0..5).map(|_| acquire(&limiter, Call::new("r")))).await;
    let told = Vec::from_iter(answers[2..].iter().map(|(decision, waited)| {
        let refusal = decision.refusal().unwrap();
        (refusal.reason(), refusal.retry_after().unwrap().as_secs(), *waited)
    }));
    let banned = (Reason::Banned, 3_600, 0);
    assert_eq!(told, [(Reason::LimitExceeded, 10, 0), banned, banned]);
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_such_a_ban_is_measured_from_its_start() {
    let (stage, call) = (Stage::memory(), Call::new("r"));
    let ban = "ban: {after: 1, within: 1m, for: 1h}";
    let yaml = format!("rules: [{{name: r, key: global, limit: 1/10s, max_wait: 12s, {ban}}}]");
    let limiter = stage.limiter(&yaml).await;
    let (_, _, turned_away) = tokio::join!(limiter.check(&call), limiter.acquire(&call), async {
        sleep(Duration::from_millis(10)).await;
        stage.wait(2);
        limiter.acquire(&call).await.unwrap()
    });
    assert_eq!(turned_away.refusal().unwrap().retry_after(), Some(Duration::from_secs(3_600)));
}

#[tokio::test(start_paused = true)]
async fn a_banned_caller_does_not_join_a_queue_that_has_room() {
    let ban = "ban: {after: 1, within: 1m, for: 1h}";
    let limiter = limiter(&format!("{{name: r, key: global, limit: 1/10s, max_wait: 60s, {ban}}}"));
    let (_, (late, waited)) =
        tokio::join!(join_all((0..2).map(|_| acquire(&limiter, Call::new("r")))), async {
            sleep(Duration::from_secs(1)).await;
            assert!(!limiter.check(&Call::new("r")).await.unwrap().is_allowed());
            acquire(&limiter, Call::new("r")).await
        });
    assert_eq!((late.refusal().unwrap().reason(), waited), (Reason::Banned, 0));
}

const SLOW: &str = "{name: r, key: global, limit: 1/10s, max_wait: 15s}";

#[tokio::test(start_paused = true)]
async fn a_reset_or_a_refund_in_the_same_process_moves_the_queue_at_once() {
    for is_reset in [true, false] {
        let (limiter, call) = (limiter(SLOW), Call::new("r"));
        assert!(limiter.check(&call).await.unwrap().is_allowed());
        let newcomer = async {
            sleep(Duration::from_millis(100)).await;
            let made =
                if is_reset { limiter.reset(&call).await } else { limiter.refund(&call).await };
            drop(made.unwrap());
            let (next, hopeless) =
                tokio::join!(acquire(&limiter, call.clone()), acquire(&limiter, call.clone()));
            assert_eq!((hopeless.0.is_allowed(), hopeless.1), (false, 0));
            next
        };
        let answers = tokio::join!(acquire(&limiter, call.clone()), newcomer);
        let answers = <[_; 2]>::from(answers).map(|(it, at)| (it.is_allowed(), at));
        assert_eq!(answers, [(true, 10), (true, 1_000)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reset_in_another_process_moves_the_queue_within_a_second() {
    let store = MemoryStore::builder().clock(TokioClock(Instant::now())).build();
    let (store, call) = (std::sync::Arc::new(store), Call::new("r"));
    let [app, operator] = [(); 2].map(|()| {
        Limiter::builder(policy(&format!("rules: [{SLOW}]"))).store(store.clone()).build().unwrap()
    });
    assert!(app.check(&call).await.unwrap().is_allowed());
    let ((decision, at), _) = tokio::join!(acquire(&app, call.clone()), async {
        sleep(Duration::from_millis(100)).await;
        operator.reset(&call).await.unwrap()
    });
    assert_eq!((decision.is_allowed(), at), (true, 100));
}
