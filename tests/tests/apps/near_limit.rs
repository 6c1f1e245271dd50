//! The warning that a subject is about to run out.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use serde_json::json;
use tower_weir::{Call, Limiter, NearLimit};
use weir_tests::{Client, Request, count_status};

use crate::rig::{NOON, Rig, policy, sandbox, token, user};

on_both_stores!(
    two_limiters_on_one_store_warn_once_for_each_subject_and_window,
    the_warning_says_who_and_what,
    a_refund_does_not_bring_a_second_warning,
    only_a_charge_under_a_rule_in_force_warns,
);

#[derive(Clone, Default)]
struct Warnings(Arc<Mutex<Vec<NearLimit>>>);

impl Warnings {
    async fn limiter(&self, rig: &Rig, yaml: &str) -> Limiter {
        let seen = self.0.clone();
        let builder = rig.builder(policy(yaml)).await;
        builder.on_near_limit(move |near| seen.lock().push(near)).build().unwrap()
    }

    /// Those since the last call, as `rule subject remaining`.
    fn take(&self) -> Vec<String> {
        let line = |near: NearLimit| format!("{} {} {}", near.rule, near.subject, near.remaining);
        self.0.lock().drain(..).map(line).collect()
    }
}

async fn two_limiters_on_one_store_warn_once_for_each_subject_and_window(rig: Rig) {
    let (warnings, yaml) =
        (Warnings::default(), "rules: [{name: api, match: '*', limit: 100/day}]");
    let one = sandbox(&warnings.limiter(&rig, yaml).await).await;
    let other = sandbox(&warnings.limiter(&rig, yaml).await).await;
    let client = Client::spread(&[one.addr(), other.addr()]);
    for _day in 0..2 {
        for name in ["alice", "bob"] {
            let request = Request::get("/").bearer(user(name));
            assert_eq!(count_status(&client.flood(120, 16, |_| request.clone()).await, 200), 100);
        }
        assert_eq!(warnings.take(), ["api user:alice 9", "api user:bob 9"]);
        rig.advance(12 * 3_600);
    }
}

async fn the_warning_says_who_and_what(rig: Rig) {
    let warnings = Warnings::default();
    let yaml = "rules: [{name: api, match: '*', key: org, limit: [50/minute, 10/day], cost: 6, near_limit: 50%}]";
    let server = sandbox(&warnings.limiter(&rig, yaml).await).await;
    let claims = json!({"sub": "alice", "client_id": "shop", "org_id": "acme"});
    assert_eq!(server.client().send(Request::get("/").bearer(token(claims))).await.status, 200);

    let near = warnings.0.lock()[0].clone();
    assert_eq!(warnings.take(), ["api org:acme 4"]);
    assert_eq!([near.user, near.client, near.org].map(Option::unwrap), ["alice", "shop", "acme"]);
    assert_eq!(near.limit.to_string(), "10/day");
    assert_eq!(near.reset_at, UNIX_EPOCH + Duration::from_secs(NOON + 12 * 3_600));
}

async fn a_refund_does_not_bring_a_second_warning(rig: Rig) {
    for algorithm in ["fixed", "calendar", "sliding", "token-bucket"] {
        let warnings = Warnings::default();
        let yaml = format!("rules: [{{name: api, limit: 100/hour, algorithm: {algorithm}}}]");
        let limiter = warnings.limiter(&rig, &yaml).await;
        let call = |cost| Call::new("api").with_subject(algorithm).with_cost(cost);
        assert!(limiter.check(&call(95)).await.unwrap().is_allowed());
        assert!(limiter.refund(&call(50)).await.is_ok());
        assert!(limiter.check(&call(52)).await.unwrap().is_allowed());
        assert_eq!(warnings.take(), [format!("api {algorithm} 5")]);
    }
}

async fn only_a_charge_under_a_rule_in_force_warns(rig: Rig) {
    let yaml = "
rules:
  - {name: api, limit: 100/day}
  - {name: quiet, limit: 100/day, near_limit: 0}
  - {name: trial, limit: 100/day, shadow: true}
";
    let warnings = Warnings::default();
    let limiter = warnings.limiter(&rig, yaml).await;
    let call = |cost| {
        Call::new("api").with_rule("quiet").with_rule("trial").with_subject("job").with_cost(cost)
    };
    assert!(limiter.peek(&call(95)).await.unwrap().is_allowed());
    assert!(!limiter.check(&call(101)).await.unwrap().is_allowed());
    assert_eq!(warnings.take(), [""; 0]);
    assert!(limiter.record(&call(150)).await.is_ok());
    assert_eq!(warnings.take(), ["api job 0"]);
}
