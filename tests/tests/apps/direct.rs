//! `check`, `peek`, `record`, `refund` and `reset`.

use std::time::Duration;

use tower_weir::policy::KeyPart;
use tower_weir::store::StoreErrorKind;
use tower_weir::{Call, CallError, Caller, Decision, Limiter, Reason};
use weir_tests::Request;

use crate::rig::{Events, Rig, policy, sandbox, user};

on_both_stores!(
    check_charges_and_peek_does_not,
    only_a_denied_check_is_audited,
    record_charges_past_the_limit_until_the_window_ends,
    refund_gives_back_no_more_than_is_in_use,
    reset_empties_every_tiers_counters_and_lifts_a_ban,
    several_rules_are_charged_all_or_not_at_all,
    a_call_reaches_the_counter_of_a_request_with_the_same_key,
    a_call_that_fails_for_a_missing_part_changes_nothing,
);

const RULES: &str = "
default_tier: basic
bypass: {roles: [staff]}
rules:
  - {name: emails, key: user, limit: 5/minute}
  - {name: team, key: org, limit: 3/minute}
  - {name: optional, key: org, limit: 3/minute, on_missing: skip}
  - {name: trial, key: org, limit: 3/minute, shadow: true}
  - {name: open, key: user, limit: 5/minute, on_store_error: allow}
  - {name: nearby, key: user, limit: 5/minute, on_store_error: local}
  - name: exports
    key: user
    tiers: {basic: 1/minute, plus: 1/day}
    ban: {after: 2, within: 1m, for: 1h}
";

fn alice() -> Caller {
    Caller::new().with_user("alice")
}

fn call(rule: &str) -> Call<'_> {
    Call::new(rule).with_caller(alice())
}

/// Whether it allows, with the units in use under its first limit.
#[track_caller]
fn standing(result: Result<Decision, CallError>) -> (bool, u64) {
    let decision = result.unwrap();
    (decision.is_allowed(), decision.limits().next().unwrap().used())
}

fn reason(result: Result<Decision, CallError>) -> Option<Reason> {
    Some(result.unwrap().refusal()?.reason())
}

/// The results of `record`, `refund` and `reset`.
async fn changes(limiter: &Limiter, call: &Call<'_>) -> [Result<Decision, CallError>; 3] {
    [limiter.record(call).await, limiter.refund(call).await, limiter.reset(call).await]
}

async fn check_charges_and_peek_does_not(rig: Rig) {
    let (limiter, three) = (rig.limiter(RULES).await, call("Emails").with_cost(3));
    assert_eq!(standing(limiter.peek(&three).await), (true, 0));
    assert_eq!(standing(limiter.check(&three).await), (true, 3));
    rig.advance(20);
    for decision in [limiter.peek(&three).await.unwrap(), limiter.check(&three).await.unwrap()] {
        let refusal = decision.refusal().unwrap();
        assert_eq!((refusal.rule(), refusal.subject()), ("emails", Some("user:alice")));
        assert_eq!((refusal.current(), refusal.max()), (Some(6), Some(5)));
        assert_eq!(refusal.retry_after(), Some(Duration::from_secs(40)));
    }
    assert_eq!(standing(limiter.check(&call("emails").with_cost(2)).await), (true, 5));
}

async fn only_a_denied_check_is_audited(rig: Rig) {
    let events = Events::default();
    let limiter = rig.builder(policy(RULES)).await.audit(events.clone()).build().unwrap();
    let exports = call("exports");
    // Enough to bring a ban, if they counted as denials.
    for _ in 0..3 {
        assert!(limiter.record(&exports).await.unwrap().is_allowed());
        assert_eq!(reason(limiter.peek(&exports).await), Some(Reason::LimitExceeded));
    }
    assert_eq!(reason(limiter.check(&exports).await), Some(Reason::LimitExceeded));
    assert!(limiter.flush().await);
    let events = events.0.lock();
    let seen = events.iter().map(|event| (event.count, event.current, event.path.as_deref()));
    assert_eq!(seen.collect::<Vec<_>>(), [(1, Some(4), None)]);
}

async fn record_charges_past_the_limit_until_the_window_ends(rig: Rig) {
    let limiter = rig.limiter(RULES).await;
    let recorded = limiter.record(&call("emails").with_cost(12)).await.unwrap();
    let limit = recorded.tightest().unwrap();
    assert_eq!((limit.used(), limit.remaining(), limit.is_denied()), (12, 0, false));
    assert_eq!(standing(limiter.check(&call("emails")).await), (false, 12));
    rig.advance(60);
    assert_eq!(standing(limiter.check(&call("emails")).await), (true, 1));
}

async fn refund_gives_back_no_more_than_is_in_use(rig: Rig) {
    let limiter = rig.limiter(RULES).await;
    let emails = |cost| call("emails").with_cost(cost);
    assert_eq!(standing(limiter.check(&emails(5)).await), (true, 5));
    assert_eq!(standing(limiter.refund(&emails(2)).await), (true, 3));
    assert_eq!(standing(limiter.refund(&emails(u64::MAX)).await), (true, 0));
    assert_eq!(standing(limiter.check(&emails(5)).await), (true, 5));
    assert_eq!(standing(limiter.check(&emails(1)).await), (false, 5));
}

async fn reset_empties_every_tiers_counters_and_lifts_a_ban(rig: Rig) {
    let limiter = rig.limiter(RULES).await;
    let (basic, plus) =
        (call("exports"), Call::new("exports").with_caller(alice().with_tier("plus")));
    let staff = Call::new("exports").with_caller(alice().with_role("staff"));
    for reset in [basic.clone(), staff, Call::new("exports").with_subject("user:alice")] {
        assert_eq!(reason(limiter.check(&plus).await), None);
        assert_eq!(reason(limiter.check(&basic).await), None);
        assert_eq!(reason(limiter.check(&basic).await), Some(Reason::LimitExceeded));
        assert_eq!(reason(limiter.check(&basic).await), Some(Reason::Banned));

        assert_eq!(standing(limiter.reset(&reset).await), (true, 0));
        assert_eq!(standing(limiter.peek(&plus).await), (true, 0));
    }
}

async fn several_rules_are_charged_all_or_not_at_all(rig: Rig) {
    let limiter = rig.limiter(RULES).await;
    let both = Call::new("emails").with_rule("team").with_rule("EMAILS").with_cost(2);
    let both = both.with_caller(alice().with_org("acme"));
    assert_eq!(standing(limiter.check(&both).await), (true, 2));
    assert_eq!(limiter.check(&both).await.unwrap().refusal().unwrap().rule(), "team");
    assert_eq!(standing(limiter.peek(&call("emails")).await), (true, 2));
}

async fn a_call_reaches_the_counter_of_a_request_with_the_same_key(rig: Rig) {
    let yaml = "
rules:
  - name: all
    match: GET /shops/{shop}
    key: [user, ip, route, param:shop, query:status, header:x-app]
    limit: 5/minute
";
    let limiter = rig.limiter(yaml).await;
    let request =
        Request::get("/shops/a%20b?status=200").bearer(user("alice")).header("X-App", "web");
    assert_eq!(sandbox(&limiter).await.client().send(request).await.status, 200);

    let caller = alice().with_ip("::ffff:127.0.0.1".parse().unwrap());
    let parts = [
        ("route", "GET /shops/{shop}"),
        ("param:shop", "a b"),
        ("query:status", "200"),
        ("header:X-App", "web"),
    ];
    let call =
        parts.into_iter().fold(Call::new("all").with_caller(caller), |call, (part, value)| {
            call.with_part(part.parse().unwrap(), value)
        });
    assert_eq!(standing(limiter.check(&call).await), (true, 2));
    assert!(!format!("{call:?}").contains("web"));
}

#[tokio::test]
async fn a_part_that_names_the_caller_can_be_given_like_any_other() {
    let yaml = "
rules:
  - {name: user, key: user, limit: 5/minute}
  - {name: ip, key: ip, limit: 5/minute}
  - {name: actor, limit: 5/minute}
";
    let limiter = Rig::memory().limiter(yaml).await;
    for (rule, part, value, subject) in [
        ("user", KeyPart::User, "alice", "user:alice"),
        ("actor", KeyPart::User, "alice", "user:alice"),
        ("actor", KeyPart::Client, "shop", "client:shop"),
        ("ip", KeyPart::Ip, "2001:db8::1", "ip:2001:db8::/56"),
    ] {
        let decision = limiter.check(&Call::new(rule).with_part(part, value)).await.unwrap();
        assert_eq!(decision.tightest().map(|limit| limit.subject()), Some(subject));
    }
}

#[tokio::test]
async fn an_unknown_rule_is_an_error_that_names_it() {
    let (limiter, typo) = (Rig::memory().limiter(RULES).await, call("emails").with_rule("emials"));
    let decisions = [limiter.check(&typo).await, limiter.peek(&typo).await];
    for result in decisions.into_iter().chain(changes(&limiter, &typo).await) {
        assert_eq!(
            result.unwrap_err().to_string(),
            r#"the policy has no rule named "emials"; add it, or check the spelling"#
        );
    }
    assert_eq!(standing(limiter.peek(&call("emails")).await), (true, 0));
}

async fn a_call_that_fails_for_a_missing_part_changes_nothing(rig: Rig) {
    let (limiter, both) = (rig.limiter(RULES).await, call("emails").with_rule("team"));
    assert_eq!(standing(limiter.check(&call("emails").with_cost(2)).await), (true, 2));
    assert_eq!(reason(limiter.check(&both).await), Some(Reason::IdentityMissing));
    assert_eq!(reason(limiter.peek(&both).await), Some(Reason::IdentityMissing));
    for result in changes(&limiter, &both).await {
        assert_eq!(
            result.unwrap_err().to_string(),
            r#"rule "team" counts by `org`, which was not given; give it, or name the subject"#
        );
        assert_eq!(standing(limiter.peek(&call("emails")).await), (true, 2));
    }
}

#[tokio::test]
async fn a_rule_that_lets_a_missing_part_by_fails_no_charge_but_cannot_be_reset_without_it() {
    let limiter = Rig::memory().limiter(RULES).await;
    for rule in ["optional", "trial"] {
        let both = call("emails").with_rule(rule);
        assert_eq!(standing(limiter.record(&both).await), (true, 1), "{rule}");
        assert_eq!(standing(limiter.refund(&both).await), (true, 0), "{rule}");
        let error = limiter.reset(&call(rule)).await.unwrap_err();
        assert!(matches!(error, CallError::MissingPart { part: KeyPart::Org, .. }), "{error}");
    }
}

#[tokio::test]
async fn with_the_store_down_decisions_follow_the_rule_and_lost_changes_are_errors() {
    let rig = Rig::redis_down();
    let limiter = rig.limiter(RULES).await;
    for (rule, refusal, fail) in [
        ("emails", Some(Reason::StoreUnavailable), [true; 3]),
        ("open", None, [true; 3]),
        ("nearby", None, [false, false, true]),
    ] {
        assert_eq!(reason(limiter.check(&call(rule)).await), refusal);
        assert_eq!(reason(limiter.peek(&call(rule)).await), refusal);
        let failed = changes(&limiter, &call(rule)).await.map(|result| {
            matches!(result, Err(CallError::Store(error)) if error.kind() == StoreErrorKind::Unavailable)
        });
        assert_eq!(failed, fail, "{rule}");
    }
}

#[tokio::test]
async fn an_address_given_as_text_has_one_counter_or_is_missing() {
    let limiter = Rig::memory().limiter("rules: [{name: r, key: ip, limit: 1/minute}]").await;
    let mut reasons = Vec::new();
    for text in ["203.0.113.1:5000", "203.0.113.1:5001", "somewhere"] {
        let decision = limiter.check(&Call::new("r").with_part(KeyPart::Ip, text)).await.unwrap();
        reasons.push(decision.refusal().map(|refusal| refusal.reason()));
    }
    assert_eq!(reasons, [None, Some(Reason::LimitExceeded), Some(Reason::IdentityMissing)]);
}
