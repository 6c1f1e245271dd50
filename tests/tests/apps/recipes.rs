//! `docs/recipes.md`, from the page's own text, which `build.rs` cuts out. Where the mistake that a
//! recipe warns of is one in the policy, it is made too, to show that the warning is true.

use std::fs;
use std::time::Duration;

use axum::Router;
use serde_json::{Value, json};
use tempfile::TempDir;
use tower_weir::{BoxError, LimiterBuilder, Policy};
use weir_tests::{Client, Request, Server, Signer, count_status, eventually_async, serve};

use crate::rig::{Events, Rig, runs, tally};

struct Recipe {
    policy: String,
    app: fn(LimiterBuilder) -> Result<Router, BoxError>,
}

/// Makes a module of each recipe, with its tests on both stores.
macro_rules! recipes {
    ($($heading:ident: $test:ident,)+) => {
        const TESTED: &[&str] = &[$(stringify!($heading)),+];
        $(mod $heading {
            include!(concat!(env!("OUT_DIR"), "/recipes/", stringify!($heading), ".rs"));

            fn recipe() -> super::Recipe {
                let policy =
                    include_str!(concat!(env!("OUT_DIR"), "/recipes/", stringify!($heading), ".yml"));
                super::Recipe { policy: policy.to_owned(), app }
            }

            #[tokio::test]
            async fn memory() {
                super::$test(recipe(), super::Rig::memory()).await;
            }

            #[tokio::test]
            async fn redis() {
                super::$test(recipe(), super::Rig::redis()).await;
            }
        })+
    };
}

recipes! {
    protect_a_login: guesses_are_limited_by_account_and_by_address,
    plans_and_api_keys: keys_share_their_customers_plan,
    behind_your_own_auth_layer: users_and_bad_credentials_are_counted_apart,
    a_browser_app_with_a_session_cookie: sessions_share_their_users_counter,
    many_tenants: neither_a_member_nor_a_tenant_spends_anothers_budget,
    a_daily_quota_in_the_customers_time_zone: days_and_months_are_the_customers,
    a_streaming_model_endpoint: streams_are_capped_and_pay_their_true_tokens,
    pace_calls_to_someone_elses_api: each_call_waits_for_its_turn,
    roll_a_new_limit_out_safely: a_shadow_denies_only_once_the_file_says_so,
}

#[test]
fn every_recipe_on_the_page_is_run() {
    let page = include_str!("../../../docs/recipes.md");
    assert_eq!(page.matches("\n## ").count(), TESTED.len());
}

/// A recipe being served, from a folder with its `limits.yml` and `issuer.pem`.
struct App {
    server: Server,
    folder: TempDir,
    issuer: Signer,
    events: Events,
}

impl Recipe {
    async fn start(&self, rig: &Rig) -> App {
        let (folder, issuer) = (tempfile::tempdir().unwrap(), Signer::generate("ES256"));
        fs::write(folder.path().join("issuer.pem"), issuer.public_pem()).unwrap();
        fs::write(folder.path().join("limits.yml"), &self.policy).unwrap();
        let policy = Policy::from_file(folder.path().join("limits.yml")).unwrap();
        let events = Events::default();
        let builder = rig.builder(policy).await.audit(events.clone());
        App { server: serve((self.app)(builder).unwrap()).await, folder, issuer, events }
    }

    /// The recipe with a change, on counters of its own.
    fn but(&self, right: &str, wrong: &str) -> Self {
        assert!(self.policy.contains(right), "the policy has no {right:?}");
        let policy = format!("namespace: changed\n{}", self.policy.replace(right, wrong));
        Self { policy, app: self.app }
    }
}

/// The runs of statuses for `request(0)` to `request(count - 1)`.
async fn each(
    client: &Client,
    count: usize,
    request: impl FnMut(usize) -> Request,
) -> Vec<(u16, usize)> {
    runs(&client.flood(count, 1, request).await)
}

async fn guesses_are_limited_by_account_and_by_address(recipe: Recipe, rig: Rig) {
    let app = recipe.start(&rig).await;
    let client = app.server.client();
    let login = |email: &str, password: &str| {
        Request::post("/login").json(&json!({"email": email, "password": password}))
    };
    assert_eq!(tally(&client, 30, &login("ann@example.com", "right")).await, [(204, 30)]);

    let from_anywhere = |n: usize| {
        let email = ["ann@example.com", " Ann@Example.com"][n % 2];
        login(email, "guess").forwarded_for(format!("203.0.113.{n}"))
    };
    assert_eq!(each(&client, 15, from_anywhere).await, [(401, 10), (429, 5)]);
    let at_anyone = |n| login(&format!("{n}@example.com"), "guess");
    assert_eq!(each(&client, 25, at_anyone).await, [(401, 20), (429, 5)]);

    rig.advance(900);
    assert_eq!(client.send(login("ann@example.com", "right")).await.status, 429);
    rig.advance(2_700);
    assert_eq!(client.send(login("ann@example.com", "right")).await.status, 204);
}

async fn keys_share_their_customers_plan(recipe: Recipe, rig: Rig) {
    let app = recipe.start(&rig).await;
    let client = app.server.client();
    let search = |key: &str| Request::get("/v1/search").header("X-Api-Key", key);
    let either_key = |n: usize| search(["key-1", "key-2"][n % 2]);
    assert_eq!(each(&client, 62, either_key).await, [(200, 60), (429, 2)]);
    assert_eq!(client.send(search("key-3")).await.number("x-ratelimit-limit"), 600);
    let made_up = |n| search(&format!("made-up-{n}"));
    assert_eq!(each(&client, 12, made_up).await, [(200, 10), (429, 2)]);

    let mistaken = recipe.but("key: actor", "key: 'header:x-api-key'").start(&rig).await;
    assert_eq!(each(&mistaken.server.client(), 12, made_up).await, [(200, 12)]);
}

async fn users_and_bad_credentials_are_counted_apart(recipe: Recipe, rig: Rig) {
    let app = recipe.start(&rig).await;
    let client = app.server.client();
    let orders = |token: &str| Request::get("/orders").bearer(token);
    for token in ["token-1", "token-2"] {
        assert_eq!(tally(&client, 62, &orders(token)).await, [(200, 60), (429, 2)]);
    }
    assert_eq!(tally(&client, 102, &orders("guess")).await, [(401, 100), (429, 2)]);

    // This moves the rule by user to the layer that runs before the auth layer.
    let mistaken = recipe.but("key: ip", "key: user").start(&rig).await;
    assert_eq!(mistaken.server.client().send(orders("token-1")).await.status, 429);
}

async fn sessions_share_their_users_counter(recipe: Recipe, rig: Rig) {
    let app = recipe.start(&rig).await;
    let client = app.server.client();
    let feed = |session: &str| {
        let request = Request::get("/api/feed").header("Origin", "https://app.example.com");
        request.header("Cookie", format!("theme=dark; session={session}"))
    };
    let signed_in = |user: &str, n| feed(&app.issuer.token(json!({"sub": user, "sid": n})));
    assert_eq!(each(&client, 122, |n| signed_in("ann", n)).await, [(200, 120), (429, 2)]);
    assert_eq!(client.send(signed_in("bob", 0)).await.status, 200);
    let made_up = |n| feed(&format!("made-up-{n}"));
    assert_eq!(each(&client, 122, made_up).await, [(200, 120), (429, 2)]);

    let refused = client.send(signed_in("ann", 0)).await;
    assert_eq!(refused.header("access-control-allow-origin"), Some("https://app.example.com"));
    assert!(refused.header("access-control-expose-headers").unwrap().contains("retry-after"));

    let mistaken = recipe.but("key: actor", "key: 'cookie:session'").start(&rig).await;
    assert_eq!(each(&mistaken.server.client(), 122, made_up).await, [(200, 122)]);
}

async fn neither_a_member_nor_a_tenant_spends_anothers_budget(recipe: Recipe, rig: Rig) {
    let get = |app: &App, path: &str, [tenant, user, plan]: [&str; 3]| {
        let token = app.issuer.token(json!({"tenant_id": tenant, "sub": user, "plan": plan}));
        Request::get(path).bearer(token).header("Host", "acme.example.com")
    };
    let spend = async |app: &App, member| {
        tally(&app.server.client(), 70, &get(app, "/api/projects", member)).await
    };
    let app = recipe.start(&rig).await;
    for user in ["ann", "bob"] {
        assert_eq!(spend(&app, ["globex", user, "enterprise"]).await, [(200, 60), (429, 10)]);
    }
    assert_eq!(spend(&app, ["acme", "ann", "team"]).await, [(200, 60), (429, 10)]);
    assert_eq!(spend(&app, ["acme", "bob", "team"]).await, [(200, 40), (429, 30)]);
    let usage = app.server.client().send(get(&app, "/usage", ["acme", "bob", "team"])).await.json();
    let used: Value = (0..2).map(|rule| usage["limits"][rule]["used"].clone()).collect();
    assert_eq!(used, json!([100, 40]));

    let mistaken = recipe.but("key: org,", "key: host,").start(&rig).await;
    for stranger in ["eve", "mallory"] {
        spend(&mistaken, ["globex", stranger, "team"]).await;
    }
    assert_eq!(spend(&mistaken, ["acme", "ann", "team"]).await, [(429, 70)]);
}

/// The clock starts on 1 March at 12:00 UTC, which is 13:00 in Paris and 07:00 in New York.
async fn days_and_months_are_the_customers(recipe: Recipe, rig: Rig) {
    const HOUR: u64 = 3_600;
    let report = |app: &App, user: &str| {
        Request::post("/reports").bearer(app.issuer.token(json!({"sub": user})))
    };
    let wait_once_spent = async |app: &App, user| {
        assert_eq!(tally(&app.server.client(), 20, &report(app, user)).await, [(200, 20)]);
        app.server.client().send(report(app, user)).await.number("retry-after")
    };
    let (app, mistaken) =
        (recipe.start(&rig).await, recipe.but("20/day", "20/24h").start(&rig).await);
    assert_eq!(wait_once_spent(&app, "customer-1").await, 11 * HOUR);
    assert_eq!(wait_once_spent(&app, "customer-2").await, 17 * HOUR);
    assert_eq!(wait_once_spent(&mistaken, "customer-1").await, 24 * HOUR);

    rig.advance(11 * HOUR);
    assert_eq!(app.server.client().send(report(&app, "customer-2")).await.status, 429);
    let next_day = app.server.client().send(report(&app, "customer-1")).await;
    let month = format!(r#""reports.per_month";r=279;t={}"#, 13 * 24 * HOUR);
    assert!(next_day.header("ratelimit").unwrap().contains(&month), "{next_day:?}");
}

async fn streams_are_capped_and_pay_their_true_tokens(recipe: Recipe, rig: Rig) {
    let app = recipe.start(&rig).await;
    let (client, token) = (app.server.client(), app.issuer.token(json!({"sub": "ann"})));
    let chat = |prompt: &str| Request::post("/v1/chat").bearer(&token).body(prompt.to_owned());
    let tokens_left = |response: weir_tests::Response| -> u64 {
        let (_, rest) = response.header("ratelimit").unwrap().rsplit_once(";r=").unwrap();
        rest.split(';').next().unwrap().parse().unwrap()
    };
    assert_eq!(client.send(chat("a b c")).await.text(), "A B C");

    let mut streams = Vec::new();
    for _ in 0..2 {
        streams.push(client.open(chat(&"a ".repeat(9_000))).await);
        assert_eq!(streams.last_mut().unwrap().head().await.status, 200);
    }
    let refused = client.send(chat("")).await;
    assert_eq!((refused.status.as_u16(), tokens_left(refused)), (429, 10_000 - 1_003));
    drop(streams);
    // An empty prompt shows its own estimate, and then costs nothing.
    let is_settled = async || tokens_left(client.send(chat("")).await) > 10_000 - 1_003;
    eventually_async("the hang-ups are settled", is_settled).await;
}

async fn each_call_waits_for_its_turn(recipe: Recipe, rig: Rig) {
    let app = recipe.start(&rig).await;
    let client = app.server.client();
    assert_eq!(client.get("/locate").await.status, 200);
    let mut second = std::pin::pin!(client.get("/locate"));
    assert!(tokio::time::timeout(Duration::from_millis(500), &mut second).await.is_err());
    rig.advance(1);
    assert_eq!(second.await.status, 200);

    let paced = "{limit: 5/second, algorithm: token-bucket, burst: 1}";
    let mistaken = recipe.but(paced, "5/second").start(&rig).await;
    assert_eq!(tally(&mistaken.server.client(), 5, &Request::get("/locate")).await, [(200, 5)]);
}

async fn a_shadow_denies_only_once_the_file_says_so(recipe: Recipe, rig: Rig) {
    let (app, search) = (recipe.start(&rig).await, Request::get("/search"));
    let client = app.server.client();
    for _ in 0..6 {
        let responses = client.flood(101, 8, |_| search.clone()).await;
        assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (100, 1));
        rig.advance(60);
    }
    let is_shadows = |event: &tower_weir::audit::AuditEvent| event.rule == "search-hourly";
    let has_event = || app.events.0.lock().iter().any(is_shadows);
    eventually_async("the shadow rule is audited", async || has_event()).await;

    let next = app.folder.path().join("next.yml");
    fs::write(&next, recipe.policy.replace("    shadow: true\n", "")).unwrap();
    fs::rename(next, app.folder.path().join("limits.yml")).unwrap();
    let limit_type = async || {
        let response = client.send(search.clone()).await;
        (response.status == 429).then(|| response.json()["details"]["limit_type"].clone())
    };
    eventually_async("the new limit denies", async || {
        limit_type().await == Some(json!("per_hour"))
    })
    .await;

    let mistaken = recipe.but("100/minute}", "[100/minute, 500/hour], shadow: true}");
    let mistaken = mistaken.start(&rig).await;
    assert_eq!(tally(&mistaken.server.client(), 110, &search).await, [(200, 110)]);
}
