//! Where a `custom:` key part needs a function, and where a call's value is enough.

use tower_weir::policy::{KeyPart, PolicyError};
use tower_weir::{BoxError, Call, CallError, Limiter, Policy, Reason, Resolver};

fn policy(fields: &str) -> Policy {
    Policy::from_yaml(&format!("rules: [{{name: jobs, limit: 1/hour, {fields}}}]")).unwrap()
}

fn limiter(fields: &str) -> Result<Limiter, PolicyError> {
    Limiter::builder(policy(fields)).build()
}

const BY_QUEUE: &str = "key: 'custom:queue'";

#[track_caller]
fn assert_asks_for_a_function<T: std::fmt::Debug>(result: Result<T, PolicyError>) {
    let error = result.unwrap_err();
    assert_eq!((error.line(), error.field()), (Some(1), Some("rules[0].key")));
    assert!(error.message().contains(r#"LimiterBuilder::key_part("queue", ..)"#), "{error}");
}

#[tokio::test]
async fn a_rule_that_only_calls_use_needs_no_function() {
    let limiter = limiter(BY_QUEUE).unwrap();
    for (queue, is_allowed) in [("mail", true), ("mail", false), ("video", true)] {
        let call = Call::new("jobs").with_part(KeyPart::Custom("queue".into()), queue);
        assert_eq!(limiter.check(&call).await.unwrap().is_allowed(), is_allowed);
    }
    let refusal = limiter.check(&Call::new("jobs")).await.unwrap().into_result().unwrap_err();
    assert_eq!(refusal.reason(), Reason::IdentityMissing);
    assert!(matches!(limiter.reset(&Call::new("jobs")).await, Err(CallError::MissingPart { .. })));
}

#[test]
fn a_rule_with_a_match_needs_one_at_the_start_and_at_a_reload() {
    let matched = format!("{BY_QUEUE}, match: /jobs");
    assert_asks_for_a_function(limiter(&matched));
    assert_asks_for_a_function(limiter(BY_QUEUE).unwrap().reload(policy(&matched)));
}

#[test]
fn a_rule_needs_one_for_as_long_as_a_layer_is_attached() {
    assert_asks_for_a_function(limiter(BY_QUEUE).unwrap().axum_rule("jobs"));
    assert_asks_for_a_function(limiter(BY_QUEUE).unwrap().rule("JOBS"));

    let limiter = limiter("key: ip").unwrap();
    let layer = limiter.axum_rule("jobs").unwrap();
    assert_asks_for_a_function(limiter.reload(policy(BY_QUEUE)));
    assert_eq!(limiter.policy(), policy("key: ip"));
    drop(layer);
    limiter.reload(policy(BY_QUEUE)).unwrap();
}

#[test]
fn a_part_that_a_resolver_reads_needs_one() {
    let resolver =
        Resolver::new(KeyPart::Custom("queue".into()), async |_| Ok::<_, BoxError>(None));
    let error = Limiter::builder(policy(BY_QUEUE)).resolver(resolver).build().unwrap_err();
    assert!(error.message().contains("a resolver reads `custom:queue`"), "{error}");
}
