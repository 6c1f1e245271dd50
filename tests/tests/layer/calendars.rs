//! Days that start at local midnight, and months that start on the caller's billing day.

use serde_json::json;
use tower_weir::policy::Rule;
use tower_weir::store::{MemoryStore, Operation, Reply, Store, Timestamp};
use tower_weir::{Call, Caller, Limiter, Policy};
use weir_tests::Request;

use crate::support::*;

on_both_stores!(
    a_day_starts_at_local_midnight_also_when_the_clocks_change,
    a_month_starts_on_the_billing_day_or_the_last_day_of_a_shorter_month,
    a_changed_zone_or_billing_day_opens_no_fresh_counter,
    a_caller_s_zone_counts_only_for_counters_of_its_own,
);

fn epoch(time: &str) -> u64 {
    weir_tests::run(weir_tests::program("date").args(["-u", "+%s", "-d", time]))
        .trim()
        .parse()
        .unwrap()
}

/// Spends a limit of one at `now`, and checks that the next request fits at `end` and no sooner.
async fn assert_window(stage: &Stage, app: &App, request: &Request, now: &str, end: &str) {
    let (set, end) =
        (|seconds| stage.clock.set(Timestamp::from_micros(seconds * 1_000_000)), epoch(end));
    set(epoch(now));
    assert_eq!(app.send(request.clone()).await.number("x-ratelimit-reset"), end, "at {now}");
    set(end - 1);
    assert_eq!(app.send(request.clone()).await.header("retry-after"), Some("1"), "at {now}");
}

async fn a_day_starts_at_local_midnight_also_when_the_clocks_change(stage: &Stage) {
    let yaml = "timezone: Europe/Paris
rules:
  - {name: paris, match: /paris, limit: 1/day}
  - {name: india, match: /india, limit: 1/day, timezone: Asia/Kolkata}";
    let app = stage.app(yaml).await;
    for (path, now, end) in [
        ("/paris", "2026-03-01T12:00Z", "2026-03-01T23:00Z"),
        ("/paris", "2026-03-28T23:00Z", "2026-03-29T22:00Z"),
        ("/paris", "2026-10-24T22:00Z", "2026-10-25T23:00Z"),
        ("/india", "2026-11-01T12:00Z", "2026-11-01T18:30Z"),
    ] {
        assert_window(stage, &app, &get(path), now, end).await;
    }
}

async fn a_month_starts_on_the_billing_day_or_the_last_day_of_a_shorter_month(stage: &Stage) {
    let app = stage
        .app("identity: {billing_day: day}\nrules: [{name: r, match: '*', limit: 1/month}]")
        .await;
    for (day, now, end) in [
        (json!(15), "2026-03-01T12:00Z", "2026-03-15T00:00Z"),
        (json!(31), "2026-03-31T00:00Z", "2026-04-30T00:00Z"),
        (json!("31"), "2026-04-30T00:00Z", "2026-05-31T00:00Z"),
        (json!(20.0), "2026-06-01T00:00Z", "2026-06-20T00:00Z"),
        (json!(30), "2027-01-30T00:00Z", "2027-02-28T00:00Z"),
        (json!(30), "2028-01-30T00:00Z", "2028-02-29T00:00Z"),
        (json!(32), "2028-03-10T00:00Z", "2028-04-01T00:00Z"),
    ] {
        assert_window(stage, &app, &get("/").claims(json!({"sub": "ann", "day": day})), now, end)
            .await;
    }
}

async fn a_changed_zone_or_billing_day_opens_no_fresh_counter(stage: &Stage) {
    let yaml = "identity: {billing_day: day}\nrules: [{name: r, match: '*', limit: 1/month}]";
    let limiter = stage.limiter(yaml).await;
    let (app, on) =
        (App::behind(&limiter).await, |day| get("/").claims(json!({"sub": "ann", "day": day})));
    assert_eq!(app.status(on(20)).await, 200);
    stage.wait(5 * 86_400);
    limiter
        .reload(limiter.policy().to_builder().timezone("Pacific/Auckland").build().unwrap())
        .unwrap();
    let refused = app.send(on(3)).await;
    assert_eq!(
        (refused.status.as_u16(), refused.number("x-ratelimit-reset")),
        (429, epoch("2026-03-20T00:00Z"))
    );
}

async fn a_caller_s_zone_counts_only_for_counters_of_its_own(stage: &Stage) {
    let yaml = "rules: [{name: own, key: user, limit: [9/day, 99/month]}, {name: all, key: global, limit: 9/day}]";
    let caller =
        Caller::new().with_user("ann").with_billing_day(9).with_time_zone("Asia/Tokyo").unwrap();
    let call = Call::new("own").with_rule("all").with_caller(caller);
    let decision = stage.limiter(yaml).await.check(&call).await.unwrap();
    let ends =
        decision.limits().map(|limit| Timestamp::from(limit.reset_at()).as_micros() / 1_000_000);
    assert_eq!(
        Vec::from_iter(ends),
        ["2026-03-01T15:00Z", "2026-03-08T15:00Z", "2026-03-02T00:00Z"].map(epoch)
    );
}

#[test]
fn an_unknown_zone_is_an_error_on_its_line() {
    let error = Policy::from_yaml("rules:\n- name: r\n  timezone: Europe/Pari\n  limit: 1/day")
        .unwrap_err();
    assert_eq!((error.line(), error.field()), (Some(3), Some("rules[0].timezone")));
}

#[tokio::test]
async fn a_store_that_knows_only_the_first_operations_serves_only_policies_that_need_no_more() {
    #[derive(Debug, Default)]
    struct Plain(MemoryStore);
    impl Store for Plain {
        fn apply(&self, operation: &Operation<'_>) -> Reply {
            self.0.apply(operation)
        }
    }
    let build = |rule: Rule| {
        Limiter::builder(Policy::builder().rule(rule).build()?).store(Plain::default()).build()
    };
    let rule = |limit| Rule::new("r").limit(limit);
    assert!(build(rule("1/day")).is_ok() && build(rule("1/hour").timezone("Asia/Tokyo")).is_ok());
    for (rule, what) in
        [(rule("1/day").timezone("Asia/Tokyo"), "`timezone`"), (rule("1 in flight"), "in flight")]
    {
        assert!(build(rule).unwrap_err().message().contains(what));
    }

    // What a resolver will ask for cannot be known at the start.
    let (logs, limiter) = (weir_tests::Logs::capture(), build(rule("9/day")).unwrap());
    let caller = Caller::new().with_user("ann").with_limits("r", "2 in flight").unwrap();
    for _ in 0..3 {
        let _ = limiter.check(&Call::new("r").with_caller(caller.clone())).await.unwrap();
    }
    assert_eq!(logs.lines_with("`Capability::InFlight`").len(), 1);
}
