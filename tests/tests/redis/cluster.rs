//! Requests with several keys on a Cluster: across slots, and in a slot that is half moved.

use futures_util::future::join_all;
use tower_weir::{Call, Caller, Limiter, Policy, Reason};
use weir_tests::Cluster;

use crate::support::{connect, key, limiter, reason, refusal, used};

const USER_AND_ORG: &str =
    "{name: user, key: user, limit: 5/hour}, {name: org, key: org, limit: 60/hour}";

async fn ask(limiter: &Limiter, rules: [&str; 2], user: &str) -> Option<Reason> {
    let caller = Caller::new().with_user(user).with_org("acme");
    let call = Call::new(rules[0]).with_rule(rules[1]).with_caller(caller);
    reason(&limiter.check(&call).await.unwrap())
}

/// Sends `count` at once over the limiters, and returns how many pass. None may fail.
async fn passed(limiters: &[Limiter], rules: [&str; 2], user: &str, count: usize) -> u64 {
    let asked = limiters.iter().cycle().take(count).map(|limiter| ask(limiter, rules, user));
    let refusals = join_all(asked).await;
    assert!(!refusals.contains(&Some(Reason::StoreUnavailable)), "{user}: {refusals:?}");
    refusals.iter().filter(|refusal| refusal.is_none()).count() as u64
}

async fn two_limiters(cluster: &Cluster, rules: &str) -> [Limiter; 2] {
    [limiter(cluster.url(), rules).await, limiter(cluster.url(), rules).await]
}

#[tokio::test]
async fn a_request_across_slots_is_charged_to_all_or_none() {
    let cluster = Cluster::start();
    let limiters = two_limiters(&cluster, USER_AND_ORG).await;
    let users: Vec<_> = (0..20).map(|n| format!("u{n}")).collect();
    let each =
        join_all(users.iter().map(|user| passed(&limiters, ["user", "org"], user, 12))).await;

    assert_eq!(each.iter().sum::<u64>(), 60);
    assert_eq!(used(&limiters[0], "org", "org:acme").await, 60);
    for (user, passed) in users.iter().zip(each) {
        assert!(passed <= 5);
        assert_eq!(used(&limiters[0], "user", &format!("user:{user}")).await, passed);
    }
}

#[tokio::test]
async fn a_lost_shard_gives_back_what_another_charged() {
    let cluster = Cluster::start();
    let limiter = limiter(cluster.url(), USER_AND_ORG).await;
    let lost = cluster.owner("org:acme");
    let is_elsewhere = |user: &String| cluster.owner(format!("user:{user}")).addr() != lost.addr();
    let user = (0..).map(|n| format!("u{n}")).find(is_elsewhere).unwrap();
    assert_eq!(ask(&limiter, ["user", "org"], &user).await, None);

    lost.kill();
    for _ in 0..10 {
        assert_eq!(ask(&limiter, ["user", "org"], &user).await, Some(Reason::StoreUnavailable));
    }
    assert_eq!(used(&limiter, "user", &format!("user:{user}")).await, 1);
}

#[tokio::test]
async fn a_lost_shard_that_cannot_change_the_decision_does_not() {
    let cluster = Cluster::start();
    let lost = cluster.owner("org:acme");
    let is_elsewhere = |user: &String| cluster.owner(format!("user:{user}")).addr() != lost.addr();
    let user = (0..).map(|n| format!("u{n}")).find(is_elsewhere).unwrap();
    let rules = "store_timeout: 2s\nrules: [{name: user, key: user, limit: 3/hour}, \
                 {name: trial, key: org, limit: 60/hour, shadow: true}, \
                 {name: org, key: org, limit: 60/hour}]\non_store_error: ";
    let store = connect(cluster.url()).await;
    let [denying, allowing] = ["deny", "allow"].map(|choice| {
        let policy = Policy::from_yaml(&format!("{rules}{choice}")).unwrap();
        Limiter::builder(policy).store(store.clone()).without_audit().build().unwrap()
    });

    lost.freeze();
    assert_eq!(ask(&denying, ["user", "trial"], &user).await, None);
    lost.kill();
    assert_eq!(passed(&[denying], ["user", "trial"], &user, 5).await, 2);
    assert_eq!(ask(&allowing, ["user", "org"], &user).await, Some(Reason::LimitExceeded));
}

#[tokio::test]
async fn a_denial_counts_towards_a_ban_in_another_slot() {
    let cluster = Cluster::start();
    let rules = "{name: user, key: user, limit: 1/hour}, \
                 {name: org, key: org, limit: 2/hour, ban: {after: 3, within: 1h, for: 2h}}";
    let limiter = limiter(cluster.url(), rules).await;
    let mut refusals = Vec::new();
    for user in ["a", "b", "a", "a", "a"] {
        refusals.push(ask(&limiter, ["user", "org"], user).await);
    }
    let [exceeded, banned] = [Reason::LimitExceeded, Reason::Banned].map(Some);
    assert_eq!(refusals, [None, None, exceeded, exceeded, banned]);
}

#[tokio::test]
async fn two_rules_on_one_subject_are_served_while_its_slot_is_half_moved() {
    let cluster = Cluster::start();
    let rules = "{name: wide, key: user, limit: 50/hour}, {name: tight, key: user, limit: 9/hour}";
    let limiters = two_limiters(&cluster, rules).await;
    let both = ["wide", "tight"];

    // The subject has both keys, one or none when the move begins.
    for (user, rules_met) in [("old", 2), ("half", 1), ("new", 0)] {
        let subject = format!("user:{user}");
        for rule in &both[..rules_met] {
            assert_eq!(refusal(&limiters[0], rule, &subject).await, None);
        }
        let slot = cluster.slot(key(&subject, "wide"));
        let moving = cluster.begin_move(slot, cluster.other_primary(slot));
        assert_eq!(passed(&limiters, both, user, 2).await, 2);
        moving.migrate_keys(1);
        assert_eq!(passed(&limiters, both, user, 2).await, 2);
        // These have one key each, but would share a call.
        let singly = join_all(both.map(|rule| refusal(&limiters[0], rule, &subject))).await;
        assert_eq!(singly, [None, None]);
        let left = if rules_met == 2 { 3 } else { 4 };
        assert_eq!(passed(&limiters, both, user, 20).await, left);
        moving.finish();

        assert_eq!(passed(&limiters, both, user, 4).await, 0);
        assert_eq!(used(&limiters[1], "tight", &subject).await, 9);
        assert_eq!(used(&limiters[1], "wide", &subject).await, if rules_met == 1 { 10 } else { 9 });
    }
}

#[tokio::test]
async fn rules_across_slots_are_served_while_both_slots_are_half_moved() {
    let cluster = Cluster::start();
    let limiters = two_limiters(&cluster, USER_AND_ORG).await;
    assert_eq!(passed(&limiters, ["user", "org"], "a", 1).await, 1);

    let moves = ["user:a", "org:acme"].map(|subject| {
        let slot = cluster.slot(subject);
        cluster.begin_move(slot, cluster.other_primary(slot))
    });
    for moving in &moves {
        assert_eq!(moving.migrate_keys(1), 1);
        assert_eq!(passed(&limiters, ["user", "org"], "a", 1).await, 1);
    }
    assert_eq!(passed(&limiters, ["user", "org"], "a", 20).await, 2);
    moves.into_iter().for_each(|moving| moving.finish());
    assert_eq!(used(&limiters[0], "org", "org:acme").await, 5);
}

#[tokio::test]
async fn nodes_whose_endpoint_is_a_question_mark_are_reached_by_their_addresses() {
    let cluster = Cluster::start();
    for node in cluster.nodes() {
        node.command(&["CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname"]);
    }
    let slots = cluster.nodes()[0].command(&["CLUSTER", "SLOTS"]);
    assert_eq!(slots.array()[0].array()[2].array()[0].text(), "?");
    let limiters = two_limiters(&cluster, USER_AND_ORG).await;
    assert_eq!(passed(&limiters, ["user", "org"], "a", 2).await, 2);

    let slot = cluster.slot("user:a");
    let moving = cluster.begin_move(slot, cluster.other_primary(slot));
    assert_eq!(moving.migrate_keys(1), 1);
    assert_eq!(passed(&limiters, ["user", "org"], "a", 2).await, 2);
    moving.finish();
    assert_eq!(passed(&limiters, ["user", "org"], "a", 2).await, 1);
}

#[tokio::test]
async fn a_charge_that_is_given_back_earns_nobody_a_ban() {
    let (cluster, ban) = (Cluster::start(), "ban: {after: 3, within: 1m, for: 1h}");
    let proxy = weir_tests::Twemproxy::start(3);
    for (url, also) in
        [(cluster.url(), ""), (cluster.url(), ban), (proxy.url(), ""), (proxy.url(), ban)]
    {
        let [spent, tight] = ["spent", "tight"].map(|name| format!("{name}{}", also.len()));
        let rules = format!(
            "{{name: {spent}, key: user, limit: 6/day, {also}}}, {{name: {tight}, key: org, limit: 2/hour, {ban}}}"
        );
        let limiters = [limiter(url, &rules).await];
        drop(
            limiters[0]
                .record(&Call::new(&spent).with_subject("user:a").with_cost(6))
                .await
                .unwrap(),
        );
        assert_eq!(passed(&limiters, [&spent, &tight], "a", 16).await, 0);
        assert_eq!(ask(&limiters[0], [&spent, &tight], "b").await, None, "{url} {also}");
    }
}

#[tokio::test]
async fn a_flood_under_a_ban_s_rule_touches_no_other_subject() {
    let cluster = Cluster::start();
    let rules = "{name: own, key: user, limit: 0/day, ban: {after: 99, within: 1m, for: 1h}}, \
                 {name: org, key: org, limit: 2/hour}";
    let limiters = [limiter(cluster.url(), rules).await];
    assert_eq!(passed(&limiters, ["own", "org"], "a", 16).await, 0);
    assert_eq!(cluster.nodes().iter().map(|node| node.calls("del")).sum::<u64>(), 0);
}
