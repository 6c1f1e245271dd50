//! A resolver that fails, and one that is sent many unknown keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tower_weir::{BoxError, Call, CallError, Limiter, Resolver};
use weir_tests::{Logs, Request, count_status, eventually_async};

use crate::resolver::{Database, RULES, amount, api_key, limiter, peek, with_key};
use crate::rig::{Events, Rig, policy, runs, sandbox, tally};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Error,
    Panic,
    /// Before it has returned its future.
    EarlyPanic,
}

const FAULTS: [Fault; 3] = [Fault::Error, Fault::Panic, Fault::EarlyPanic];

/// A resolver on the database that has the fault while the flag is set.
fn faulty(database: &Database, fault: Fault) -> (Resolver, Arc<AtomicBool>) {
    let (database, flag) = (database.clone(), Arc::new(AtomicBool::new(true)));
    let is_broken = flag.clone();
    let resolver = Resolver::new(api_key(), move |key: String| {
        let fault = is_broken.load(SeqCst).then_some(fault);
        let lookup = database.find(key.clone());
        assert!(!matches!(fault, Some(Fault::EarlyPanic)), "a bug in the resolver");
        async move {
            let row = lookup.await;
            match fault {
                None => row,
                Some(Fault::Error) => Err(BoxError::from(format!("no row for {key} ({key:?})"))),
                Some(_) => panic!("a bug in the resolver"),
            }
        }
    });
    (resolver, flag)
}

#[tokio::test]
async fn a_resolver_that_fails_or_panics_is_a_failed_store_and_is_not_hammered() {
    for fault in FAULTS {
        let (rig, database, logs) = (Rig::memory(), Database::default(), Logs::capture());
        database.put("key", "shop", "gold");
        let (resolver, is_broken) = faulty(&database, fault);
        let limiter = limiter(&rig, resolver).await;
        let server = sandbox(&limiter).await;
        assert_eq!(tally(&server.client(), 30, &with_key("key")).await, [(503, 30)], "{fault:?}");
        assert_eq!(database.lookups(), 1, "{fault:?}");
        assert_eq!(logs.lines_with("a resolver failed").len(), 1, "{fault:?}");
        let call = Call::new("api").with_part(api_key(), "key");
        assert!(matches!(limiter.record(&call).await, Err(CallError::Store(_))));
        assert_eq!(server.client().get("/").await.status, 200);

        is_broken.store(false, SeqCst);
        rig.advance(1);
        assert_eq!(amount(&limiter, "key").await, 1_000, "{fault:?}");
    }
}

#[tokio::test]
async fn new_keys_cannot_hammer_a_resolver_that_fails_or_panics() {
    for fault in FAULTS {
        let database = Database::default();
        let server = sandbox(&limiter(&Rig::memory(), faulty(&database, fault).0).await).await;
        let responses = server.client().flood(60, 1, |n| with_key(format!("key-{n}"))).await;
        assert_eq!((runs(&responses), database.lookups()), (vec![(503, 60)], 20), "{fault:?}");
    }
}

#[tokio::test]
async fn each_rule_treats_a_failed_resolver_as_it_would_a_failed_store() {
    let yaml = "
rules:
  - {name: open, match: /allow, key: client, limit: 2/minute, on_store_error: allow}
  - {name: nearby, match: /local, key: client, limit: 2/minute, on_store_error: local}
  - {name: address, match: /ip, key: ip, limit: 2/minute}
";
    let (resolver, _) = faulty(&Database::default(), Fault::Error);
    let builder = Rig::memory().builder(policy(yaml)).await.resolver(resolver);
    let server = sandbox(&builder.build().unwrap()).await;
    let send =
        async |path| tally(&server.client(), 3, &Request::get(path).header("X-Api-Key", "k")).await;
    assert_eq!(send("/allow").await, [(200, 3)]);
    assert_eq!(send("/local").await, [(200, 2), (429, 1)]);
    assert_eq!(send("/ip").await, [(200, 2), (429, 1)]);
}

#[tokio::test]
async fn a_slow_resolver_is_a_failed_store_and_its_late_answer_is_kept() {
    let database = Database::default();
    database.put("key", "shop", "gold");
    let gate = database.gate.write().await;
    let hasty = policy(&format!("store_timeout: 20ms{RULES}"));
    let server =
        sandbox(&Limiter::builder(hasty).resolver(database.resolver()).build().unwrap()).await;
    assert_eq!(tally(&server.client(), 3, &with_key("key")).await, [(503, 3)]);

    drop(gate);
    eventually_async("the answer is used", async || {
        server.client().send(with_key("key")).await.header("x-ratelimit-limit") == Some("1000")
    })
    .await;
    assert_eq!(database.lookups(), 1);
}

#[tokio::test]
async fn no_more_than_4096_lookups_wait() {
    let (rig, database) = (Rig::memory(), Database::default());
    let limiter = limiter(&rig, database.resolver()).await;
    let _stalled = database.gate.write().await;
    let failed_at_once = |n: usize| {
        let call = Call::new("api").with_part(api_key(), format!("key-{n}"));
        tokio::task::unconstrained(limiter.peek(&call)).now_or_never().is_some()
    };
    assert_eq!((0..5_000).position(failed_at_once), Some(4_096));
}

/// Sends `count` unknown keys, 50 at a time, each from the address that `ip` gives for its number.
async fn send_unknown_keys(limiter: &Limiter, count: usize, ip: fn(usize) -> [u8; 4]) {
    let mut calls = JoinSet::new();
    for first in 0..50 {
        let limiter = limiter.clone();
        calls.spawn(async move {
            for n in (first..count).step_by(50) {
                let decision = peek(&limiter, &format!("unknown-{n}"), ip(n)).await;
                assert_eq!(decision.tightest().map(|limit| limit.max()), Some(2));
            }
        });
    }
    calls.join_all().await;
}

#[tokio::test]
async fn unknown_keys_from_one_address_cost_20_lookups_in_ten_seconds() {
    let (rig, database) = (Rig::memory(), Database::default());
    database.put("key", "shop", "gold");
    let server = sandbox(&limiter(&rig, database.resolver()).await).await;
    let client = server.client();
    for (round, lookups) in [(1, 20), (2, 40)] {
        rig.advance(10);
        // One network, though each request has an address of its own.
        let guess = |n| with_key(format!("{round}-{n}")).forwarded_for(format!("2001:db8::{n:x}"));
        client.flood(200, 1, guess).await;
        assert_eq!(database.lookups(), lookups);
    }
    assert_eq!(client.send(with_key("key")).await.number("x-ratelimit-limit"), 1_000);
}

#[tokio::test]
async fn unknown_keys_sent_all_at_once_add_only_the_lookups_already_running() {
    let database = Database::default();
    let gate = database.gate.write().await;
    let limiter = limiter(&Rig::memory(), database.resolver()).await;
    tokio::join!(send_unknown_keys(&limiter, 2_000, |_| [203, 0, 113, 7]), async {
        eventually_async("lookups start", async || database.lookups() == 32).await;
        drop(gate);
    });
    assert!((32..20 + 32).contains(&database.lookups()), "{}", database.lookups());
}

#[tokio::test]
async fn unknown_keys_from_many_addresses_are_capped_and_push_no_known_key_out() {
    let (rig, database) = (Rig::memory(), Database::default());
    database.put("key", "shop", "gold");
    let limiter = limiter(&rig, database.resolver().with_capacity(50)).await;
    assert_eq!(amount(&limiter, "key").await, 1_000);

    // The answer is stale by now, and is looked up again in the midst of the flood.
    rig.advance(60);
    send_unknown_keys(&limiter, 5_000, |n| [198, 18, (n >> 8) as u8, n as u8]).await;
    assert!((100..=100 + 32).contains(&database.lookups()), "{}", database.lookups());
    assert_eq!(amount(&limiter, "key").await, 1_000);

    database.put("key", "shop", "silver");
    limiter.forget_lookup("key");
    assert_eq!(amount(&limiter, "key").await, 4);
}

#[tokio::test]
async fn a_partner_not_seen_before_gets_in_while_hundreds_of_addresses_send_unknown_keys() {
    let (rig, database) = (Rig::memory(), Database::default());
    database.put("key", "shop", "gold");
    let limiter = limiter(&rig, database.resolver()).await;
    for second in 0..4 {
        rig.advance(1);
        let before = database.lookups();
        for n in 0..1_000 {
            let key = format!("unknown-{second}-{n}");
            assert!(peek(&limiter, &key, [198, 18, 0, (n % 250) as u8]).await.is_allowed());
        }
        assert!(database.lookups() - before <= 200, "{}", database.lookups() - before);
    }
    assert_eq!(amount(&limiter, "key").await, 1_000);
}

#[tokio::test]
async fn the_key_reaches_no_log_event_response_or_redis_key() {
    let key = r#"sk_live_"4eC39HqLyjWD"#;
    let logs = Logs::capture_at(tracing::Level::TRACE);
    let (rig, database, events) = (Rig::redis(), Database::default(), Events::default());
    database.put(key, "shop", "silver");
    let (resolver, is_broken) = faulty(&database, Fault::Error);
    let yaml =
        format!("{RULES}  - {{name: keys, match: '*', key: header:x-api-key, limit: 1/minute}}");
    let builder = rig.builder(policy(&yaml)).await.resolver(resolver.clone());
    let limiter = builder.audit(events.clone()).build().unwrap();
    let server = sandbox(&limiter).await;

    let mut responses = vec![server.client().send(with_key(key)).await];
    is_broken.store(false, SeqCst);
    rig.advance(1);
    responses.extend(server.client().flood(2, 1, |_| with_key(key)).await);
    assert_eq!([503, 200, 429].map(|status| count_status(&responses, status)), [1; 3]);
    assert!(limiter.flush().await);

    assert_eq!(logs.lines_with(r#"no row for [value] (\"[value]\")"#).len(), 1);
    let (keys, events) = (rig.server().keys(), events.0.lock());
    assert_eq!((keys.len(), events.len()), (2, 2));
    let stored = String::from_utf8(keys.concat()).unwrap();
    let all = format!("{} {responses:?} {events:?} {stored} {limiter:?} {resolver:?}", logs.text());
    assert!(!all.contains("4eC39HqLyjWD"), "{all}");
}
