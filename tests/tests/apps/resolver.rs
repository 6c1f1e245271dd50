//! What a resolver supplies, and how seldom it is asked.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::task::JoinSet;
use tower_weir::policy::KeyPart;
use tower_weir::{BoxError, Call, Caller, Decision, Limiter, Resolver};
use weir_tests::{Request, count_status, eventually_async};

use crate::rig::{Rig, policy, sandbox, tally, user};

on_both_stores!(
    a_resolver_supplies_identity_tier_and_own_limits,
    a_later_resolver_builds_on_an_earlier_one,
    one_value_has_one_lookup_in_flight,
);

pub(crate) const RULES: &str = "
bypass: {roles: [staff]}
rules:
  - {name: api, match: '*', limit: 2/minute, tiers: {silver: 4/minute, gold: 1000/minute}}
";

/// A table of callers that counts its lookups.
#[derive(Clone, Default)]
pub(crate) struct Database {
    rows: Arc<Mutex<HashMap<String, Caller>>>,
    asked: Arc<Mutex<Vec<String>>>,
    /// A lookup reads its row, and then waits while this is write-locked.
    pub(crate) gate: Arc<RwLock<()>>,
}

impl Database {
    pub(crate) fn put(&self, key: &str, client: &str, tier: &str) {
        self.rows.lock().insert(key.to_owned(), Caller::new().with_client(client).with_tier(tier));
    }

    pub(crate) fn lookups(&self) -> usize {
        self.asked.lock().len()
    }

    pub(crate) fn find(
        &self,
        key: String,
    ) -> impl Future<Output = Result<Option<Caller>, BoxError>> + use<> {
        let (row, gate) = (self.rows.lock().get(&key).cloned(), self.gate.clone());
        self.asked.lock().push(key);
        async move {
            drop(gate.read().await);
            Ok(row)
        }
    }

    fn resolver_of(&self, part: KeyPart) -> Resolver {
        let database = self.clone();
        Resolver::new(part, move |key| database.find(key))
    }

    pub(crate) fn resolver(&self) -> Resolver {
        self.resolver_of(api_key())
    }
}

pub(crate) fn api_key() -> KeyPart {
    "header:x-api-key".parse().unwrap()
}

pub(crate) fn with_key(key: impl AsRef<[u8]>) -> Request {
    Request::get("/").header("X-Api-Key", key)
}

pub(crate) async fn limiter(rig: &Rig, resolver: Resolver) -> Limiter {
    rig.builder(policy(RULES)).await.resolver(resolver).build().unwrap()
}

pub(crate) async fn peek(limiter: &Limiter, key: &str, ip: [u8; 4]) -> Decision {
    let call =
        Call::new("api").with_part(api_key(), key).with_caller(Caller::new().with_ip(ip.into()));
    limiter.peek(&call).await.unwrap()
}

/// The amount that this key gets.
pub(crate) async fn amount(limiter: &Limiter, key: &str) -> u64 {
    peek(limiter, key, [192, 0, 2, 1]).await.tightest().unwrap().max()
}

async fn a_resolver_supplies_identity_tier_and_own_limits(rig: Rig) {
    let database = Database::default();
    database.put("first", "shop", "Silver");
    database.put("second", "shop", "silver");
    let own = Caller::new().with_client("feed").with_tier("silver").with_limits("API", "7/minute");
    let staff = Caller::new().with_role("staff");
    database.rows.lock().extend([("own".into(), own.unwrap()), ("staff".into(), staff)]);
    let server = sandbox(&limiter(&rig, database.resolver()).await).await;
    let client = server.client();

    assert_eq!(tally(&client, 3, &with_key("first")).await, [(200, 3)]);
    assert_eq!(tally(&client, 2, &with_key("second")).await, [(200, 1), (429, 1)]);
    assert_eq!(tally(&client, 8, &with_key("own")).await, [(200, 7), (429, 1)]);
    assert_eq!(tally(&client, 3, &with_key("unknown")).await, [(200, 2), (429, 1)]);
    assert_eq!(tally(&client, 9, &with_key("staff")).await, [(200, 9)]);
    assert_eq!(client.get("/").await.status, 429);
    assert_eq!(*database.asked.lock(), ["first", "second", "own", "unknown", "staff"]);
}

async fn a_later_resolver_builds_on_an_earlier_one(rig: Rig) {
    let (keys, plans) = (Database::default(), Database::default());
    keys.rows.lock().insert("key".into(), Caller::new().with_user("alice").with_tier("gold"));
    plans.rows.lock().insert("alice".into(), Caller::new().with_tier("silver"));
    let builder = rig.builder(policy(RULES)).await.resolver(keys.resolver());
    let server =
        sandbox(&builder.resolver(plans.resolver_of(KeyPart::User)).build().unwrap()).await;
    assert_eq!(tally(&server.client(), 3, &with_key("key")).await, [(200, 3)]);
    let by_token = Request::get("/").bearer(user("alice"));
    assert_eq!(tally(&server.client(), 2, &by_token).await, [(200, 1), (429, 1)]);
    assert_eq!((keys.lookups(), plans.lookups()), (1, 1));
}

async fn one_value_has_one_lookup_in_flight(rig: Rig) {
    let database = Database::default();
    database.put("key", "shop", "gold");
    let (gate, limiter) = (database.gate.write().await, limiter(&rig, database.resolver()).await);
    let server = sandbox(&limiter).await;

    // Those who began the lookup go away, and it runs on for the rest.
    let impatient = tokio::time::timeout(Duration::from_millis(20), amount(&limiter, "key"));
    assert!(impatient.await.is_err());
    let client = server.client();
    let (responses, ()) = tokio::join!(client.flood(50, 50, |_| with_key("key")), async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        drop(gate);
    });
    assert_eq!((count_status(&responses, 200), database.lookups()), (50, 1));
}

#[tokio::test]
async fn no_more_than_32_lookups_run_at_once() {
    let database = Database::default();
    let gate = database.gate.write().await;
    let limiter = limiter(&Rig::memory(), database.resolver()).await;
    let mut calls = JoinSet::new();
    for key in (0..300).map(|n| format!("key-{n}")) {
        database.put(&key, &key, "gold");
        let limiter = limiter.clone();
        calls.spawn(async move { amount(&limiter, &key).await });
    }
    eventually_async("lookups start", async || database.lookups() >= 32).await;
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert_eq!(database.lookups(), 32);
    drop(gate);
    // Keys that turn out to be known are never held against their address.
    assert_eq!(calls.join_all().await, [1_000; 300]);
}

#[tokio::test]
async fn an_answer_is_kept_for_its_ttl_and_an_unknown_value_for_ten_seconds() {
    let (rig, database) = (Rig::memory(), Database::default());
    let limiter = limiter(&rig, database.resolver().with_ttl(Duration::from_secs(300))).await;
    assert_eq!(amount(&limiter, "key").await, 2);
    for (tier, life, before, after) in [("silver", 10, 2, 4), ("gold", 300, 4, 1_000)] {
        database.put("key", "shop", tier);
        rig.advance(life - 1);
        assert_eq!(amount(&limiter, "key").await, before);
        rig.advance(1);
        assert_eq!(amount(&limiter, "key").await, after);
    }
    database.rows.lock().clear();
    rig.advance(300);
    assert_eq!((amount(&limiter, "key").await, database.lookups()), (2, 4));
}

#[tokio::test]
async fn the_cache_holds_no_more_than_its_capacity() {
    for capacity in [1, 2, 10, 100] {
        let database = Database::default();
        let limiter = limiter(&Rig::memory(), database.resolver().with_capacity(capacity)).await;
        let keys: Vec<_> = (0..500).map(|n| format!("key-{n}")).collect();
        keys.iter().for_each(|key| database.put(key, key, "gold"));
        for key in keys.iter().chain(&keys) {
            assert_eq!(amount(&limiter, key).await, 1_000);
        }
        let lookups = database.lookups();
        assert!(
            (1_000 - capacity..=1_000).contains(&lookups),
            "{lookups} with room for {capacity}"
        );
    }
}

#[tokio::test]
async fn a_value_that_can_be_no_key_is_unknown_without_a_lookup() {
    let database = Database::default();
    let server = sandbox(&limiter(&Rig::memory(), database.resolver()).await).await;
    for (key, status) in [(vec![b'k'; 4_097], 200), (vec![0xff], 200), (vec![], 429)] {
        assert_eq!(server.client().send(with_key(key)).await.status, status);
    }
    assert_eq!(database.lookups(), 0);
}

#[tokio::test]
async fn forget_shows_a_new_a_changed_and_a_revoked_key_at_once() {
    let database = Database::default();
    let limiter = limiter(&Rig::memory(), database.resolver()).await;
    assert_eq!(amount(&limiter, "key").await, 2);
    for (tier, expected) in [("silver", 4), ("gold", 1_000)] {
        database.put("key", "shop", tier);
        limiter.forget_lookup("key");
        assert_eq!(amount(&limiter, "key").await, expected);
    }
    database.rows.lock().clear();
    limiter.forget_lookup("another key");
    assert_eq!(amount(&limiter, "key").await, 1_000);
    limiter.forget_lookup("key");
    assert_eq!((amount(&limiter, "key").await, database.lookups()), (2, 4));
}

#[tokio::test]
async fn forget_is_not_undone_by_a_lookup_that_read_the_old_row() {
    let database = Database::default();
    database.put("key", "shop", "gold");
    let gate = database.gate.write().await;
    let limiter = limiter(&Rig::memory(), database.resolver()).await;
    tokio::join!(amount(&limiter, "key"), async {
        eventually_async("the row is read", async || database.lookups() == 1).await;
        database.rows.lock().clear();
        limiter.forget_lookup("key");
        drop(gate);
    });
    assert_eq!(amount(&limiter, "key").await, 2);
}

/// A server whose one rule counts by the client that `part` leads to, and skips all others.
async fn skipping_the_unknown(part: &str) -> weir_tests::Server {
    let database = Database::default();
    database.put("real", "shop", "gold");
    let rule = "rules: [{name: r, match: '/{key}', key: client, on_missing: skip, limit: 2/hour}]";
    let builder = Rig::memory().builder(policy(rule)).await;
    let limiter = builder.resolver(database.resolver_of(part.parse().unwrap())).build().unwrap();
    sandbox(&limiter).await
}

#[tokio::test]
async fn a_second_value_does_not_hide_a_real_key() {
    let server = skipping_the_unknown("query:key").await;
    let response = server.client().get("/a?key=junk&key=real").await;
    assert_eq!(response.json()["details"]["reason"], "identity_missing");
    assert_eq!(tally(&server.client(), 3, &Request::get("/a?key=junk")).await, [(200, 3)]);
}

#[tokio::test]
async fn using_up_the_lookups_does_not_get_a_real_key_past_a_rule() {
    let server = skipping_the_unknown("query:key").await;
    let client = server.client();
    let misses = client.flood(20, 1, |n| Request::get(format!("/a?key={n}"))).await;
    assert_eq!(count_status(&misses, 200), 20);
    assert_eq!(tally(&client, 4, &Request::get("/a?key=real")).await, [(200, 2), (429, 2)]);
}

#[tokio::test]
async fn a_resolver_reads_a_path_parameter_before_routing() {
    let server = skipping_the_unknown("param:key").await;
    assert_eq!(tally(&server.client(), 3, &Request::get("/real")).await, [(200, 2), (429, 1)]);
}

#[tokio::test]
async fn two_rules_that_read_a_path_differently_do_not_hide_a_real_key() {
    let rules = "rules: [{name: wide, match: '/{key}/{*rest}', key: ip, limit: 9/hour},
        {name: r, match: '/{key}', key: client, on_missing: skip, limit: 2/hour}]";
    let resolver = Database::default().resolver_of("param:key".parse().unwrap());
    let limiter = Rig::memory().builder(policy(rules)).await.resolver(resolver).build().unwrap();
    let server = sandbox(&limiter).await;
    let response = server.client().get("/junk/../real").await;
    assert_eq!(response.json()["details"]["reason"], "identity_missing");
}

#[tokio::test]
async fn a_withheld_lookup_neither_hides_a_user_from_an_inner_layer_nor_charges_twice() {
    let rule = "rules: [{name: r, match: '*', key: user, on_missing: skip, limit: 2/hour}]";
    let builder = Rig::memory().builder(policy(rule)).await;
    let limiter = builder.resolver(Database::default().resolver()).build().unwrap();
    let sign_in = async |mut request: axum::extract::Request| {
        if request.uri().path() == "/ann" {
            request
                .extensions_mut()
                .insert(tower_weir::Claims::new(serde_json::json!({"sub": "ann"})));
        }
        request
    };
    let inner = axum::Router::new().fallback(async || "").layer(limiter.layer());
    let server = weir_tests::serve(
        inner.layer(axum::middleware::map_request(sign_in)).layer(limiter.layer()),
    )
    .await;
    let client = server.client();
    client.flood(20, 1, |n| with_key(format!("miss-{n}"))).await;

    assert_eq!(client.send(with_key("junk")).await.number("x-ratelimit-remaining"), 1);
    assert_eq!(client.send(Request::get("/ann").header("X-Api-Key", "junk")).await.status, 200);
    assert_eq!(tally(&client, 2, &Request::get("/ann")).await, [(200, 1), (429, 1)]);
}
