//! Changes that are refused.

use std::time::Duration;

use tower_weir::control::{Change, ControlError, Target};
use tower_weir::store::{FakeClock, MemoryStore, Operation, Reply, Store, StoreErrorKind};

use super::{HOUR, RULE, block, decide, is_blocked, user};
use crate::support::{builder, policy};

#[tokio::test]
async fn a_slip_is_refused_with_its_cause_and_changes_nothing() {
    let rules = "{name: r, limit: 50/hour, cost: 5}, {name: all, key: global, limit: 9/hour}";
    let limiter = builder(rules).build().unwrap();
    let limit = |rule, target, limit: &str| Change::limits(rule, target, limit, HOUR);
    let (alice, network) = (|| Target::user("alice"), |text| Change::block(Target::ip(text), HOUR));
    for (change, cause) in [
        (limit("rr", alice(), "9/hour"), "no rule named \"rr\"; it has r, all"),
        (Change::lift_override("rr", alice()), "no rule named"),
        (limit("r", alice(), "lots"), "is not a limit"),
        (limit("r", alice(), "4/hour"), "a request costs 5"),
        (Change::limits("r", alice(), ["9/hour", "8/60m"], HOUR), "share one period"),
        (limit("r", Target::org("acme"), "9/hour"), "counts by actor"),
        (limit("all", alice(), "9/hour"), "counts by global"),
        (limit("r", Target::subject("alice"), "9/hour"), "has no subject"),
        (limit("r", Target::ip("192.0.2.0/24"), "9/hour"), "many counters"),
        (network("0.0.0.0/0"), "would block everyone"),
        (network("::/0"), "would block everyone"),
        (network("::ffff:0:0/96"), "would block everyone"),
        (network("128.0.0.0/1"), "much of the internet"),
        (network("192.0.2.300"), "not an address"),
        (Change::block(Target::everyone(), HOUR), "everyone cannot be blocked"),
        (Change::block(Target::subject("global"), HOUR), "not one user"),
        (Change::block(Target::user(""), HOUR), "a name must have"),
        (Change::block(alice(), Duration::ZERO), "from a second to 366 days"),
        (Change::block(alice(), Duration::MAX), "from a second to 366 days"),
        (Change::block(alice(), HOUR).with_reason("x".repeat(501)), "over 500 bytes"),
    ] {
        let error = limiter.control(change).await.unwrap_err();
        assert!(matches!(&error, ControlError::Invalid(text) if text.contains(cause)), "{error}");
    }
    assert_eq!(limiter.controls().await.unwrap(), []);
}

#[tokio::test]
async fn an_override_of_a_rule_that_is_gone_can_still_be_lifted() {
    let limiter = builder(RULE).without_audit().build().unwrap();
    limiter.control(Change::shadow("r", Target::user("a"), HOUR)).await.unwrap();
    limiter.reload(policy("{name: renamed, limit: 1/day}")).unwrap();
    let lifted = limiter.control(Change::lift_override("r", Target::user("a"))).await.unwrap();
    assert!(lifted.ended.is_some());
}

#[tokio::test]
async fn past_the_cap_only_a_replacement_is_taken_until_some_have_ended() {
    let clock = FakeClock::new();
    let limiter = builder(RULE).clock(clock.clone()).without_audit().build().unwrap();
    for n in 0..25_000 {
        block(&limiter, Target::user(n.to_string())).await;
    }
    let one_more = || limiter.control(Change::block(Target::user("more"), HOUR));
    let Err(ControlError::Store(full)) = one_more().await else { panic!("it was taken") };
    assert!(full.kind() == StoreErrorKind::Full && full.to_string().contains("25,000"));
    block(&limiter, Target::user("7")).await;
    assert!(is_blocked(&limiter, user("24999")).await);
    clock.advance(HOUR);
    one_more().await.unwrap();
}

#[tokio::test]
async fn a_store_that_only_counts_serves_on_and_says_that_it_keeps_none() {
    #[derive(Debug)]
    struct OnlyCounts(MemoryStore);

    impl Store for OnlyCounts {
        fn apply(&self, operation: &Operation<'_>) -> Reply {
            self.0.apply(operation)
        }
    }
    let limiter = builder(RULE).store(OnlyCounts(MemoryStore::new())).build().unwrap();
    let error = limiter.control(Change::block(Target::user("a"), HOUR)).await.unwrap_err();
    assert!(error.to_string().contains("Store::controls"), "{error}");
    assert!(decide(&limiter, "r", user("a")).await.is_allowed());
}
