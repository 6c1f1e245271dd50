//! What an override or a block does to a request, on the memory store.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use parking_lot::Mutex;
use serde_json::json;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::audit::AuditEvent;
use tower_weir::control::{Change, ControlKind, Target};
use tower_weir::policy::{Algorithm, KeyPart};
use tower_weir::store::{FakeClock, MemoryStore};
use tower_weir::{Call, Caller, Claims, Limiter, Policy, Reason};
use weir_tests::Logs;

use super::{HOUR, RULE, address, block, decide, is_blocked, user};
use crate::support::{builder, policy, reason, refusal};

fn on_clock(rules: &str) -> (Limiter, FakeClock) {
    let clock = FakeClock::new();
    (builder(rules).clock(clock.clone()).without_audit().build().unwrap(), clock)
}

async fn passed(limiter: &Limiter, caller: Caller, tries: usize) -> usize {
    let mut passed = 0;
    for _ in 0..tries {
        passed += usize::from(decide(limiter, "r", caller.clone()).await.is_allowed());
    }
    passed
}

#[tokio::test]
async fn an_override_stands_in_for_the_tier_until_it_ends_and_what_was_used_stays_used() {
    let (limiter, clock) = on_clock("{name: r, limit: 2/day, tiers: {partner: unlimited}}");
    assert_eq!(passed(&limiter, user("alice"), 9).await, 2);
    limiter.control(Change::limits("R", Target::user("alice"), "5/day", HOUR)).await.unwrap();
    limiter.control(Change::limits("r", Target::user("pat"), "1/day", HOUR)).await.unwrap();
    limiter.control(Change::limits("r", Target::user("uma"), "unlimited", HOUR)).await.unwrap();
    assert_eq!(passed(&limiter, user("alice"), 2).await, 2);
    assert_eq!(passed(&limiter, user("bob"), 9).await, 2);
    assert_eq!(passed(&limiter, user("pat").with_tier("partner"), 9).await, 1);
    assert_eq!(passed(&limiter, user("uma"), 9).await, 9);

    clock.advance(HOUR);
    let after = decide(&limiter, "r", user("alice")).await;
    assert_eq!(after.tightest().map(|limit| (limit.used(), limit.max())), Some((4, 2)));
    assert_eq!(limiter.controls().await.unwrap(), []);
}

#[tokio::test]
async fn a_subject_s_override_goes_before_a_part_s_and_that_before_everyone_s() {
    let (limiter, _) = on_clock("{name: r, key: [user, route], limit: 1/day}");
    for (target, limit) in [
        (Target::everyone(), "2/day"),
        (Target::user("a|b"), "3/day"),
        (Target::subject("user:a%7Cb|route:x"), "4/day"),
    ] {
        limiter.control(Change::limits("r", target, limit, HOUR)).await.unwrap();
    }
    for (name, route, max) in [("a|b", "x", 4), ("a|b", "y", 3), ("a", "x", 2)] {
        let call = Call::new("r").with_caller(user(name)).with_part(KeyPart::Route, route);
        assert_eq!(limiter.check(&call).await.unwrap().tightest().unwrap().max(), max);
    }
}

#[tokio::test]
async fn an_override_keeps_the_algorithm_of_the_rule_s_limit() {
    let (limiter, _) = on_clock("{name: r, limit: {limit: 5/minute, algorithm: sliding}}");
    let change = Change::limits("r", Target::everyone(), ["9/minute", "99/24h"], HOUR);
    let made = limiter.control(change).await.unwrap().made.unwrap();
    let decision = decide(&limiter, "r", user("a")).await;
    let algorithms = Vec::from_iter(decision.limits().map(|it| it.limit().algorithm()));
    assert_eq!(algorithms, [Algorithm::Sliding, Algorithm::Fixed]);
    assert_eq!(limiter.controls().await.unwrap(), [made]);
}

#[tokio::test]
async fn a_shadow_override_counts_denies_nothing_and_leaves_blocks_in_force() {
    let (limiter, _) = on_clock("{name: r, limit: 2/day}");
    limiter.control(Change::shadow("r", Target::everyone(), HOUR)).await.unwrap();
    block(&limiter, Target::user("mallory")).await;
    assert_eq!(passed(&limiter, user("alice"), 9).await, 9);
    assert!(is_blocked(&limiter, user("mallory")).await);
    limiter.control(Change::lift_override("r", Target::everyone())).await.unwrap();
    assert_eq!(passed(&limiter, user("alice"), 9).await, 0);
}

#[tokio::test]
async fn a_block_holds_past_a_bypass_an_unlimited_tier_a_shadow_and_a_missing_key() {
    for text in [
        "bypass: {users: [m], internal_roles: [x]}\nrules: [{name: r, limit: 5/day}]",
        "rules: [{name: r, limit: unlimited}]",
        "rules: [{name: r, limit: 0/day}]",
        "rules: [{name: r, limit: 5/day, shadow: true}]",
        "rules: [{name: r, limit: 5/day, key: org}]",
        "rules: [{name: r, limit: 5/day, key: org, on_missing: skip}]",
    ] {
        let limiter = Limiter::builder(Policy::from_yaml(text).unwrap()).clock(FakeClock::new());
        let limiter = limiter.without_audit().build().unwrap();
        block(&limiter, Target::user("m")).await;
        let decision = decide(&limiter, "r", user("m").with_role("x")).await;
        let refusal = decision.refusal().expect(text);
        let told = (refusal.reason(), refusal.limit_type(), refusal.retry_after());
        assert_eq!(told, (Reason::Banned, Some("ban"), Some(HOUR)), "{text}");
    }
}

#[tokio::test]
async fn a_block_names_users_clients_orgs_and_networks_and_costs_them_nothing() {
    let (limiter, clock) = on_clock(RULE);
    let networks =
        ["203.0.113.64/26", "::ffff:192.0.2.7", "2001:db8:1:100::1", "2001:db8:2::9/128"];
    let names = [Target::user("u|1"), Target::client("c"), Target::org("o")];
    for target in names.into_iter().chain(networks.map(Target::ip)) {
        block(&limiter, target).await;
    }
    for (caller, expected) in [
        (user("u|1"), true),
        (user("c"), false),
        (user("a").with_client("c"), true),
        (user("a").with_org("o"), true),
        (address("203.0.113.63"), false),
        (address("203.0.113.64"), true),
        (address("203.0.113.127").with_user("a"), true),
        (address("203.0.113.128"), false),
        (address("192.0.2.7"), true),
        (address("192.0.2.8"), false),
        (address("2001:db8:1:1ff::2"), true),
        (address("2001:db8:1:200::2"), false),
        (address("2001:db8:2::9"), true),
        (address("2001:db8:2::a"), false),
    ] {
        assert_eq!(is_blocked(&limiter, caller.clone()).await, expected, "{caller:?}");
    }
    assert_eq!(refusal(&limiter, "r", "user:u%7C1").await, Some(Reason::Banned));

    // Of two blocks, the wait is the longer one's.
    limiter.control(Change::block(Target::ip("203.0.0.0/16"), 2 * HOUR)).await.unwrap();
    let decision = decide(&limiter, "r", address("203.0.113.64")).await;
    assert_eq!(decision.refusal().unwrap().retry_after(), Some(2 * HOUR));
    clock.advance(HOUR);
    assert_eq!(decide(&limiter, "r", user("u|1")).await.tightest().unwrap().used(), 1);
}

#[tokio::test]
async fn a_block_of_any_width_ends_where_its_network_does() {
    let v4 = |bits: u128| IpAddr::from(Ipv4Addr::from_bits(bits as u32));
    let v6 = |bits: u128| IpAddr::from(Ipv6Addr::from_bits(bits));
    let families = [(v4 as fn(_) -> _, 0xcb55_5555, 8, 32), (v6, u128::MAX / 3, 16, 128)];
    for (of_bits, inside, widest, narrowest) in families {
        for prefix in widest..=narrowest {
            let ((limiter, _), hosts) = (on_clock(RULE), (1 << (narrowest - prefix)) - 1);
            let (first, last) = (inside & !hosts, inside | hosts);
            block(&limiter, Target::ip(format!("{}/{prefix}", of_bits(first)))).await;
            for bits in [first - 1, first, inside, last, last + 1] {
                let caller = Caller::new().with_ip(of_bits(bits));
                let expected = (first..=last).contains(&bits);
                assert_eq!(is_blocked(&limiter, caller).await, expected, "{bits:x} /{prefix}");
            }
        }
    }
}

#[tokio::test]
async fn a_known_user_on_a_blocked_network_gets_a_ban_s_response_and_only_the_event_says_why() {
    let events = Arc::new(Mutex::new(Vec::new()));
    let kept = events.clone();
    let sink = move |batch: Vec<AuditEvent>| {
        kept.lock().extend(batch);
        async { Ok(()) }
    };
    let rule =
        "{name: r, match: '*', key: user, limit: 1/minute, ban: {after: 1, within: 1m, for: 1h}}";
    let limiter = builder(rule).clock(FakeClock::new()).audit(sink).build().unwrap();
    let app = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(String::new())));
    let get = async |name: &str, peer: [u8; 4]| {
        let request = Request::get("/").extension(SocketAddr::from((peer, 1)));
        let request = request.extension(Claims::new(json!({"sub": name}))).body(()).unwrap();
        let (head, body) = limiter.layer().layer(app).oneshot(request).await.unwrap().into_parts();
        let body = http_body_util::BodyExt::collect(body).await.unwrap().to_bytes();
        (head.status, head.headers, body)
    };
    let change = Change::block(Target::ip("203.0.113.0/24"), HOUR).with_reason("scraping");
    let made = limiter.control(change).await.unwrap();
    assert!(made.audited);

    assert_eq!(get("bob", [192, 0, 2, 1]).await.0, 200);
    let banned = get("bob", [192, 0, 2, 1]).await;
    assert_eq!(banned.0, 429);
    assert_eq!(get("alice", [203, 0, 113, 9]).await, banned);
    limiter.flush().await;
    limiter.control(Change::lift_block(Target::ip("203.0.113.0/24"))).await.unwrap();

    let events = events.lock();
    let told =
        events.iter().map(|it| (&*it.event, it.count, it.control.as_ref().map(|it| it.kind)));
    let block = Some(ControlKind::Block);
    assert_eq!(
        Vec::from_iter(told),
        [
            ("RATE_LIMIT_BLOCK", 0, block),
            ("RATE_LIMIT_DENIED", 1, None),
            ("RATE_LIMIT_DENIED", 1, block),
            ("RATE_LIMIT_LIFT", 0, block),
        ]
    );
    assert!([0, 2].iter().all(|at| events[*at].control.as_deref() == made.made.as_ref()));
}

#[tokio::test]
async fn limiters_on_one_store_share_them_by_namespace_and_a_reload_keeps_them() {
    let store = MemoryStore::new();
    let on_store = |policy| Limiter::builder(policy).store(store.clone()).build().unwrap();
    let elsewhere = policy(RULE).to_builder().namespace("other").build().unwrap();
    let [admin, app, other] = [policy(RULE), policy(RULE), elsewhere].map(on_store);
    let minute = Duration::from_secs(60);
    admin.control(Change::limits("r", Target::user("a"), "0/day", minute)).await.unwrap();
    app.reload(policy(&format!("{{name: first, limit: 1/day}}, {RULE}"))).unwrap();
    assert_eq!(reason(&decide(&app, "r", user("a")).await), Some(Reason::LimitExceeded));
    assert!(decide(&app, "first", user("a")).await.is_allowed());
    assert!(decide(&other, "r", user("a")).await.is_allowed());
}

#[tokio::test]
async fn denials_under_a_shadow_override_earn_no_ban() {
    let (limiter, clock) =
        on_clock("{name: r, limit: 1/minute, ban: {after: 2, within: 1h, for: 1d}}");
    limiter.control(Change::shadow("r", Target::everyone(), HOUR)).await.unwrap();
    assert_eq!(passed(&limiter, user("a"), 5).await, 5);
    limiter.control(Change::lift_override("r", Target::everyone())).await.unwrap();
    clock.advance(Duration::from_secs(60));
    assert_eq!(passed(&limiter, user("a"), 3).await, 1);
    assert!(is_blocked(&limiter, user("a")).await, "real denials still do");
}

#[tokio::test]
async fn an_override_that_a_reload_has_spoilt_is_warned_of_and_can_be_lifted() {
    let (logs, (limiter, _)) = (Logs::capture(), on_clock("{name: r, key: user, limit: 99/day}"));
    limiter.control(Change::limits("r", Target::user("a"), "5/day", HOUR)).await.unwrap();
    assert_eq!(passed(&limiter, user("a"), 1).await, 1);
    limiter.reload(policy("{name: r, key: user, limit: 99/day, cost: 10}")).unwrap();
    assert_eq!(passed(&limiter, user("a"), 3).await, 0);
    assert_eq!(logs.text().matches("an override admits nothing").count(), 1);

    limiter.reload(policy("{name: r, key: ip, limit: 99/day}")).unwrap();
    passed(&limiter, user("a"), 2).await;
    assert_eq!(logs.text().matches("has another key").count(), 1);
    let lift = || limiter.control(Change::lift_override("r", Target::user("a")));
    assert!(lift().await.unwrap().ended.is_some());
    assert!(lift().await.unwrap_err().to_string().contains("counts by ip"));
}
