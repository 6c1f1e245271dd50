//! Reloading from code, on both stores.

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use tower_weir::store::FakeClock;
use tower_weir::{Call, Limiter, Policy, RedisStore};
use weir_tests::{Logs, Redis, Request, Server, count_status, serve};

use crate::support::Folder;

const ALGORITHMS: [&str; 4] = ["fixed", "calendar", "sliding", "token-bucket"];

fn policy(rules: &str) -> Policy {
    Policy::from_yaml(&format!("{{store_timeout: 20s, rules: [{rules}]}}")).unwrap()
}

fn hourly(amount: usize, algorithm: &str) -> Policy {
    policy(&format!(
        "{{name: {algorithm}, match: '*', limit: {amount}/hour, algorithm: {algorithm}}}"
    ))
}

struct App {
    limiter: Limiter,
    clock: FakeClock,
    server: Server,
}

impl App {
    async fn start(policy: Policy, redis: Option<&Redis>) -> Self {
        let clock = FakeClock::new();
        let mut builder = Limiter::builder(policy).clock(clock.clone()).without_audit();
        if let Some(redis) = redis {
            let store = RedisStore::connect_with_clock(redis.url(), clock.clone()).await;
            builder = builder.store(store.unwrap());
        }
        let limiter = builder.build().unwrap();
        let server = serve(Router::new().fallback(async || "").layer(limiter.layer())).await;
        Self { limiter, clock, server }
    }

    async fn passes(&self, count: usize) -> usize {
        count_status(&self.server.client().flood(count, 4, |_| Request::get("/")).await, 200)
    }
}

#[tokio::test]
async fn a_raised_limit_admits_only_the_difference() {
    let redis = Redis::start();
    for (store, algorithm) in
        [None, Some(&redis)].into_iter().flat_map(|s| ALGORITHMS.map(|a| (s, a)))
    {
        let app = App::start(hourly(10, algorithm), store).await;
        assert_eq!(app.passes(50).await, 10);
        app.limiter.reload(hourly(20, algorithm)).unwrap();
        assert_eq!(app.passes(50).await, 10, "{algorithm} on {store:?}");
    }
}

#[tokio::test]
async fn a_limit_lowered_under_the_usage_denies_with_a_true_wait() {
    let redis = Redis::start();
    for (store, algorithm) in
        [None, Some(&redis)].into_iter().flat_map(|s| ALGORITHMS.map(|a| (s, a)))
    {
        let app = App::start(hourly(100, algorithm), store).await;
        assert_eq!(app.passes(5).await, 5);
        app.limiter.reload(hourly(3, algorithm)).unwrap();

        let denied = app.server.client().get("/").await;
        assert_eq!((denied.status.as_u16(), denied.number("x-ratelimit-remaining")), (429, 0));
        app.clock.advance(Duration::from_secs(denied.number("retry-after") - 1));
        assert_eq!(app.passes(1).await, 0, "{algorithm} on {store:?}");
        app.clock.advance(Duration::from_secs(1));
        assert_eq!(app.passes(1).await, 1, "{algorithm} on {store:?}");
    }
}

#[tokio::test]
async fn usage_follows_the_rules_name_and_the_period() {
    let redis = Redis::start();
    for store in [None, Some(&redis)] {
        let app =
            App::start(policy("{name: a, match: '*', limit: 9/hour, shadow: true}"), store).await;
        assert_eq!(app.passes(4).await, 4);
        for (rules, passes) in [
            ("{name: new, match: /x, limit: 0/day}, {name: A, match: GET /, limit: 6/hour}", 2),
            ("{name: a, match: '*', limit: [9/hour, 2/minute]}", 2),
            ("{name: b, match: '*', limit: 9/hour}", 9),
            ("{name: a, match: '*', limit: 9/hour}", 1),
        ] {
            app.limiter.reload(policy(rules)).unwrap();
            assert_eq!(app.passes(20).await, passes, "{rules} on {store:?}");
        }
    }
}

#[tokio::test]
async fn a_ban_outlives_a_reload() {
    let redis = Redis::start();
    let banning = |amount| {
        let ban = "{after: 2, within: 1m, for: 1h}";
        policy(&format!("{{name: a, match: '*', limit: {amount}/hour, ban: {ban}}}"))
    };
    for store in [None, Some(&redis)] {
        let app = App::start(banning(1), store).await;
        assert_eq!(app.passes(9).await, 1);
        app.limiter.reload(banning(100)).unwrap();
        assert_eq!(app.server.client().get("/").await.json()["details"]["limit_type"], "ban");
    }
}

#[tokio::test]
async fn a_broken_file_leaves_the_last_good_one_in_force_and_says_why() {
    let redis = Redis::start();
    for store in [None, Some(&redis)] {
        let (app, folder) = (App::start(hourly(1, "fixed"), store).await, Folder::new());
        let good = "store_timeout: 20s\nrules: [{name: a, match: '*', limit: 4/hour}]";
        app.limiter.reload_file(folder.write("limits.yml", good)).unwrap();

        let logs = Logs::capture();
        let broken = folder.write("limits.yml", good.replace("4/hour", "9/huor"));
        let error = app.limiter.reload_file(broken).unwrap_err();
        assert_eq!((error.line(), error.field()), (Some(2), Some("rules[0].limit")));
        assert_eq!(logs.lines_with(&format!("the old one stays in force cause={error}")).len(), 1);
        assert_eq!(app.passes(20).await, 4);
    }
}

#[tokio::test]
async fn an_attached_layer_follows_a_reload_and_keeps_its_rule_from_being_removed() {
    let limiter = Limiter::builder(policy("{name: login, limit: 2/hour}")).build().unwrap();
    let route = get(async || "").layer(limiter.rule("login").unwrap());
    let server = serve(Router::new().route("/", route)).await;
    let passes =
        async || count_status(&server.client().flood(9, 1, |_| Request::get("/")).await, 200);
    assert_eq!(passes().await, 2);

    limiter.reload(policy("{name: first, limit: 0/hour}, {name: LOGIN, limit: 5/hour}")).unwrap();
    let error = limiter.reload(policy("{name: signin, limit: 99/hour}")).unwrap_err();
    assert_eq!(
        error.message(),
        "there is no rule named \"login\", which a layer is attached to; add it, or change the code"
    );
    assert_eq!(passes().await, 3);
}

#[tokio::test]
async fn a_rule_can_go_once_its_layer_has() {
    let limiter = Limiter::builder(policy("{name: old, limit: 2/hour}")).build().unwrap();
    let (layer, next) = (limiter.rule("old").unwrap(), policy("{name: new, limit: 2/hour}"));
    assert!(limiter.reload(next.clone()).is_err());
    drop(layer);
    limiter.reload(next.clone()).unwrap();
    assert_eq!(limiter.policy(), next);
    assert!(limiter.check(&Call::new("old")).await.is_err());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn reloads_under_load_drop_no_request_and_pass_no_extra_one() {
    // The rule moves, and its neighbour comes and goes, so stale positions would show.
    let main = "{name: main, match: '*', limit: 500/hour}";
    let policies =
        [policy(main), policy(&format!("{{name: b, match: '*', limit: 9k/hour}}, {main}"))];
    let redis = Redis::start();
    for store in [None, Some(&redis)] {
        let app = App::start(policies[0].clone(), store).await;
        let client = app.server.client();
        let load =
            tokio::spawn(async move { client.flood(2_000, 32, |_| Request::get("/")).await });
        let mut reloads = 0;
        while !load.is_finished() {
            reloads += 1;
            app.limiter.reload(policies[reloads % 2].clone()).unwrap();
            tokio::time::sleep(Duration::from_micros(200)).await;
        }
        let responses = load.await.unwrap();
        assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (500, 1_500));
        let under_both =
            |it: &&weir_tests::Response| it.header("ratelimit").unwrap().contains("\"b.");
        assert!((1..2_000).contains(&responses.iter().filter(under_both).count()));
    }
}
