//! Several servers behind one address: real twemproxy, and fronts that shard with less to show for it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::join_all;
use tower_weir::audit::RedisStream;
use tower_weir::store::{Health, Store};
use tower_weir::{Call, Caller, Limiter, Reason};
use weir_tests::{
    Front, Logs, Redis, RedisConnection, Reply, Twemproxy, Verdict, eventually_async,
};

use crate::access::{limiter_in_any_state, only_line, stays_down};
use crate::support::{connect, key, limiter, reason, refusal, used};

pub(crate) const FIVE: &str = "{name: r, limit: 5/hour}";

/// Names that differ throughout, since twemproxy keeps those that differ only at the end together.
fn user(number: usize) -> String {
    format!("user:{:x}", (number as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// 100 callers send 20 each, all at once, and in an order that puts each with ever new neighbours.
/// Returns how many pass. None may fail.
pub(crate) async fn passed_of_a_crowd(limiters: &[Limiter]) -> usize {
    let mut senders: Vec<_> = (0..2_000).map(|n| user(n % 100)).collect();
    fastrand::Rng::with_seed(7).shuffle(&mut senders);
    let mut passed = 0;
    for wave in senders.chunks(50) {
        let asked = wave
            .iter()
            .zip(limiters.iter().cycle())
            .map(|(user, limiter)| refusal(limiter, "r", user));
        let refusals = join_all(asked).await;
        assert!(!refusals.contains(&Some(Reason::StoreUnavailable)));
        passed += refusals.iter().filter(|refusal| refusal.is_none()).count();
    }
    passed
}

/// Routes as a proxy does, by the first key, but also takes scripts that have none.
fn by_first_key(command: &[String], servers: u64) -> Verdict {
    let mut hasher = DefaultHasher::new();
    Front::keys_of(command).first().hash(&mut hasher);
    Verdict::Pass((hasher.finish() % servers) as usize)
}

#[tokio::test]
async fn twemproxy_admits_exactly_the_limit_with_no_setting_and_no_log_line() {
    for settings in [
        &[][..],
        &[Twemproxy::HASH_TAG],
        &[r#"hash_tag: "::""#],
        &["hash: murmur", "distribution: modula"],
    ] {
        let (proxy, logs) = (Twemproxy::start_with(3, settings), Logs::capture());
        let limiters = [limiter(proxy.url(), FIVE).await, limiter(proxy.url(), FIVE).await];
        assert_eq!(passed_of_a_crowd(&limiters).await, 500, "{settings:?}");
        assert_eq!(logs.text(), "");

        // Each counter has the released key, lies where the proxy looks for it, and nowhere else.
        let mut expected: Vec<_> = (0..100).map(|n| key(&user(n), "r").into_bytes()).collect();
        expected.sort();
        assert_eq!(proxy.keys(), expected);
        let mut client = RedisConnection::open(proxy.addr()).unwrap();
        assert!(
            expected
                .iter()
                .all(|key| client.command(&[&b"EXISTS"[..], key]).unwrap() == Reply::Int(1))
        );
    }
}

#[tokio::test]
async fn a_request_under_several_rules_and_subjects_is_charged_to_all_or_none() {
    let rules = "{name: tight, key: user, limit: 5/hour}, {name: a-wider-one, key: user, limit: 9/hour}, \
                 {name: org, key: org, limit: 60/hour}";
    for settings in [&[][..], &[Twemproxy::HASH_TAG]] {
        let proxy = Twemproxy::start_with(3, settings);
        let limiters = [limiter(proxy.url(), rules).await, limiter(proxy.url(), rules).await];
        let ask = async |n: usize| {
            let caller = Caller::new().with_user(&user(n / 12)[5..]).with_org("acme");
            let call =
                Call::new("tight").with_rule("a-wider-one").with_rule("org").with_caller(caller);
            reason(&limiters[n % 2].check(&call).await.unwrap())
        };
        let refusals = join_all((0..240).map(ask)).await;
        assert!(!refusals.contains(&Some(Reason::StoreUnavailable)));
        let passed = |refusals: &[Option<Reason>]| {
            refusals.iter().filter(|refusal| refusal.is_none()).count() as u64
        };
        assert_eq!((passed(&refusals), used(&limiters[0], "org", "org:acme").await), (60, 60));
        for (n, own) in refusals.chunks(12).enumerate() {
            assert!(passed(own) <= 5);
            for rule in ["tight", "a-wider-one"] {
                assert_eq!(used(&limiters[0], rule, &user(n)).await, passed(own), "{rule}");
            }
        }
    }
}

#[tokio::test]
async fn with_hash_tags_the_rules_of_one_subject_are_one_call() {
    let proxy = Twemproxy::start_with(3, &[Twemproxy::HASH_TAG]);
    let limiter =
        limiter(proxy.url(), "{name: a, limit: 50/hour}, {name: b, limit: 50/hour}").await;
    let call = Call::new("a").with_rule("b").with_subject("user:a");
    let reads = || proxy.servers().iter().map(|server| server.calls("mget")).sum::<u64>();
    let before = reads();
    for _ in 0..40 {
        assert!(limiter.check(&call).await.unwrap().is_allowed());
    }
    assert!((40..60).contains(&(reads() - before)));
}

#[tokio::test]
async fn a_restart_of_twemproxy_keeps_every_count() {
    let mut proxy = Twemproxy::start(3);
    let limiters = [limiter(proxy.url(), "{name: r, limit: 25/hour}").await];
    assert_eq!(passed_of_a_crowd(&limiters).await, 2_000);
    proxy.restart();
    eventually_async("it serves", async || {
        refusal(&limiters[0], "r", "user:other").await.is_none()
    })
    .await;
    assert_eq!(passed_of_a_crowd(&limiters).await, 500);
}

#[tokio::test]
async fn a_lost_server_behind_twemproxy_fails_only_its_own_subjects() {
    let (proxy, logs) = (Twemproxy::start(3), Logs::capture());
    let limiter = limiter(proxy.url(), "{name: r, limit: 100/hour}").await;
    let failures = async |limiter: &Limiter| {
        let refusals = join_all((0..90).map(async |n| refusal(limiter, "r", &user(n)).await)).await;
        refusals.iter().flatten().count()
    };
    assert_eq!(failures(&limiter).await, 0);
    let (lost, its_subjects) = (&proxy.servers()[1], proxy.servers()[1].keys().len());
    assert!((1..90).contains(&its_subjects));

    lost.kill();
    for _ in 0..5 {
        assert_eq!(failures(&limiter).await, its_subjects);
    }
    eventually_async("it is noticed", async || limiter.health() == Health::Degraded).await;
    assert!(only_line(&logs).contains("behind this proxy"));
    assert_eq!(failures(&limiter_in_any_state(proxy.url()).await).await, its_subjects);

    lost.launch();
    eventually_async("it is back", async || limiter.health() == Health::Up).await;
    assert_eq!(failures(&limiter).await, 0);
    proxy.servers().iter().for_each(Redis::kill);
    assert_eq!(failures(&limiter).await, 90);
    stays_down(&limiter).await;
}

#[tokio::test]
async fn a_frozen_server_behind_twemproxy_is_no_outage_of_the_others() {
    let proxy = Twemproxy::start_with(2, &[Twemproxy::HASH_TAG, "timeout: 800"]);
    let policy =
        tower_weir::Policy::from_yaml("store_timeout: 2s\nrules: [{name: r, limit: 100/hour}]");
    let limiter = Limiter::builder(policy.unwrap()).store(connect(proxy.url()).await);
    let (limiter, logs) = (limiter.without_audit().build().unwrap(), Logs::capture());
    join_all((0..20).map(async |n| refusal(&limiter, "r", &user(n)).await)).await;
    let [well, frozen] = [0, 1].map(|server| {
        let keys = proxy.servers()[server].keys();
        (0..20).map(user).find(|user| keys.contains(&key(user, "r").into_bytes())).unwrap()
    });

    proxy.servers()[1].freeze();
    for _ in 0..5 {
        assert_eq!(refusal(&limiter, "r", &frozen).await, Some(Reason::StoreUnavailable));
        assert_eq!(refusal(&limiter, "r", &well).await, None);
    }
    assert_eq!(limiter.health(), Health::Degraded);
    assert_eq!(logs.lines_with("ERROR").len(), 1);
}

#[tokio::test]
async fn a_proxy_that_has_one_server_for_now_is_not_taken_for_a_plain_one() {
    let servers = [Redis::start(), Redis::start(), Redis::start()];
    let grown = Arc::new(AtomicBool::new(false));
    let has_grown = grown.clone();
    let front = Front::start(&servers.each_ref(), move |command| match Front::keys_of(command) {
        [] if command[0] != "PING" => Verdict::refuse("invalid request"),
        _ => by_first_key(command, if has_grown.load(SeqCst) { 3 } else { 1 }),
    });
    let limiters = [limiter(front.url(), FIVE).await];
    join_all(["a", "b"].map(|subject| refusal(&limiters[0], "r", subject))).await;
    grown.store(true, SeqCst);
    assert_eq!(passed_of_a_crowd(&limiters).await, 500);
}

#[tokio::test]
async fn a_proxy_that_shards_with_no_sign_of_it_is_found_out_again_at_each_connection() {
    let servers = [Redis::start(), Redis::start(), Redis::start()];
    let grown = Arc::new(AtomicBool::new(false));
    let has_grown = grown.clone();
    let front = Front::start(&servers.each_ref(), move |command| {
        by_first_key(command, if has_grown.load(SeqCst) { 3 } else { 1 })
    });
    let limiters = [limiter(front.url(), FIVE).await];
    assert_eq!(passed_of_a_crowd(&limiters).await, 500);

    servers[0].command(&["FLUSHALL"]);
    // The store remembers the crowd's denials for up to a second.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    grown.store(true, SeqCst);
    front.cut();
    eventually_async("it serves", async || {
        refusal(&limiters[0], "r", "user:other").await.is_none()
    })
    .await;
    assert_eq!(passed_of_a_crowd(&limiters).await, 500);
    assert!(servers.iter().all(|server| !server.keys().is_empty()));
    assert_eq!(servers.iter().map(|server| server.keys().len()).sum::<usize>(), 101);
}

#[tokio::test]
async fn the_audit_stream_is_written_and_read_through_twemproxy() {
    let (proxy, logs) = (Twemproxy::start(3), Logs::capture());
    let store = connect(proxy.url()).await;
    let stream = RedisStream::new(&store, "weir:audit");
    let records: Vec<_> = (0..450).map(|n| n.to_string()).collect();
    stream.append(&records).await.unwrap();
    let mut read = Vec::new();
    stream
        .for_each(|record| read.insert(0, String::from_utf8(record.to_vec()).unwrap()))
        .await
        .unwrap();
    assert_eq!(read, records);
    assert_eq!((store.health(), logs.text()), (Health::Up, String::new()));
}

#[tokio::test]
async fn twemproxy_takes_the_password_of_the_default_user() {
    let proxy = Twemproxy::start_with(2, &["redis_auth: hunter2"]);
    for server in proxy.servers() {
        server.command(&["CONFIG", "SET", "requirepass", "hunter2"]);
    }
    for user in ["", "default"] {
        let limiter = limiter(&format!("redis://{user}:hunter2@{}", proxy.addr()), FIVE).await;
        assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    }
}

#[tokio::test]
async fn a_url_that_does_not_suit_twemproxy_names_the_fix() {
    let proxy = Twemproxy::start(2);
    for (url, fix) in [
        (format!("redis://{}/2", proxy.addr()), "leave the number out"),
        (format!("redis://app:hunter2@{}", proxy.addr()), "takes no user name"),
        (format!("redis-cluster://{}", proxy.addr()), "start the URL with redis://"),
    ] {
        let logs = Logs::capture();
        stays_down(&limiter_in_any_state(&url).await).await;
        assert!(only_line(&logs).contains(fix), "{url}");
    }
}
