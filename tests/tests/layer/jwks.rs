//! Keys that rotate, from a file or from a server of the test's own.

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::json;
use tower_weir::policy::{Identity, Jwt};
use weir_tests::{Logs, Server, Signer, count_status, eventually_async, serve};

use crate::support::*;
use crate::tokens::{alice, app_verifying, is_alice};

struct KeyServer {
    server: Server,
    /// The answer to give, and how many times one was asked for.
    state: Arc<Mutex<((StatusCode, String), usize)>>,
}

impl KeyServer {
    async fn start(signers: &[&Signer]) -> Self {
        let state = Arc::new(Mutex::new(((StatusCode::OK, document(signers)), 0)));
        let shared = state.clone();
        let answer = move || async move {
            let mut state = shared.lock();
            state.1 += 1;
            state.0.clone()
        };
        Self { server: serve(Router::new().fallback(answer)).await, state }
    }

    fn jwt(&self) -> Jwt {
        Jwt::jwks_url(format!("http://weir:hunter2@{}/jwks?key=hunter2", self.server.addr()))
    }

    fn answer(&self, status: StatusCode, body: &str) {
        self.state.lock().0 = (status, body.to_owned());
    }

    fn publish(&self, signers: &[&Signer]) {
        self.answer(StatusCode::OK, &document(signers));
    }

    fn fetches(&self) -> usize {
        self.state.lock().1
    }
}

fn document(signers: &[&Signer]) -> String {
    json!({"keys": Vec::from_iter(signers.iter().map(|signer| signer.jwk()))}).to_string()
}

/// A key, and a token that it signed.
fn key(kid: &str) -> (Signer, String) {
    let signer = Signer::generate("ES256").with_kid(kid);
    let token = alice(&signer, json!({}));
    (signer, token)
}

#[tokio::test]
async fn one_fetch_serves_keys_of_every_kind() {
    let signers = ["RS256", "PS256", "ES256", "ES384", "EdDSA"]
        .map(|name| Signer::generate(name).with_kid(name));
    let keys = KeyServer::start(&signers.each_ref()).await;
    let app = app_verifying(&Stage::memory(), keys.jwt()).await;
    for signer in &signers {
        assert!(is_alice(&app, &alice(signer, json!({}))).await, "{}", signer.jwk()["kid"]);
    }
    assert_eq!(keys.fetches(), 1);
}

#[tokio::test]
async fn a_host_that_wants_a_user_agent_gets_one() {
    let (signer, token) = key("k");
    // With the byte-order mark that some servers put before JSON.
    let keys = format!("\u{feff}{}", document(&[&signer]));
    let firewall = move |headers: HeaderMap| async move {
        let agent =
            headers.get("user-agent").filter(|it| it.as_bytes().starts_with(b"tower-weir/"));
        agent.map(|_| keys).ok_or(StatusCode::FORBIDDEN)
    };
    let server = serve(Router::new().fallback(firewall)).await;
    let jwt = Jwt::jwks_url(format!("http://{}/jwks", server.addr()));
    assert!(is_alice(&app_verifying(&Stage::memory(), jwt).await, &token).await);
}

#[tokio::test]
async fn the_first_token_of_a_new_key_counts_and_those_of_the_old_one_stop() {
    let (stage, (old, old_token), (new, new_token)) = (Stage::memory(), key("old"), key("new"));
    let (keys, file) = (KeyServer::start(&[&old]).await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, document(&[&old])).unwrap();
    let apps = [
        app_verifying(&stage, keys.jwt()).await,
        app_verifying(&stage, Jwt::jwks_file(file.path())).await,
    ];
    for app in &apps {
        assert!(is_alice(app, &old_token).await);
    }
    keys.publish(&[&new]);
    std::fs::write(&file, document(&[&new])).unwrap();
    stage.wait(10);
    for app in &apps {
        assert!(is_alice(app, &new_token).await);
        assert!(!is_alice(app, &old_token).await);
    }
    assert_eq!(keys.fetches(), 2);
}

#[tokio::test]
async fn a_key_that_is_replaced_under_the_same_name_or_none_is_fetched_too() {
    for name in [|signer| signer, |signer: Signer| signer.with_kid("current")] {
        let (stage, [old, new]) = (Stage::memory(), ["ES256"; 2].map(Signer::generate).map(name));
        let keys = KeyServer::start(&[&old]).await;
        let app = app_verifying(&stage, keys.jwt()).await;
        assert!(is_alice(&app, &alice(&old, json!({}))).await);
        keys.publish(&[&new]);
        stage.wait(10);
        assert!(is_alice(&app, &alice(&new, json!({}))).await);
    }
}

#[tokio::test]
async fn a_withdrawn_key_stops_counting_after_five_minutes_though_its_token_is_remembered() {
    let (stage, (leaked, token), (kept, _)) = (Stage::memory(), key("leaked"), key("kept"));
    let keys = KeyServer::start(&[&leaked, &kept]).await;
    let app = app_verifying(&stage, keys.jwt()).await;
    assert!(is_alice(&app, &token).await);
    keys.publish(&[&kept]);
    stage.wait(299);
    assert!(is_alice(&app, &token).await);
    stage.wait(1);
    eventually_async("the key is dropped", async || !is_alice(&app, &token).await).await;
    assert_eq!(keys.fetches(), 2);
}

#[tokio::test]
async fn invented_keys_cause_one_fetch_in_ten_seconds() {
    let (stage, (real, token)) = (Stage::memory(), key("real"));
    let keys = KeyServer::start(&[&real]).await;
    let app = app_verifying(&stage, keys.jwt()).await;
    assert!(is_alice(&app, &token).await);
    for (wait, fetches) in [(0, 1), (9, 1), (1, 2), (9, 2), (1, 3)] {
        stage.wait(wait);
        let kid = |n| if n % 2 == 0 { format!("invented{n}") } else { "real".to_owned() };
        let responses = app.client.flood(40, 8, |n| get("/").bearer(key(&kid(n)).1)).await;
        assert!(responses.iter().all(|response| response.json()["subjects"]["all"] == ANONYMOUS));
        assert_eq!(keys.fetches(), fetches);
    }
}

#[tokio::test]
async fn the_last_good_keys_outlive_an_outage_that_is_logged_once() {
    let logs = Logs::capture();
    let (stage, (old, _), (new, new_token)) = (Stage::memory(), key("old"), key("new"));
    let keys = KeyServer::start(&[&old]).await;
    let app = app_verifying(&stage, keys.jwt()).await;
    assert!(is_alice(&app, &alice(&old, json!({}))).await);
    let huge = document(&[&new]) + &" ".repeat(2 << 20);
    let answers =
        [(500, &*document(&[&new])), (200, "<html>"), (200, r#"{"keys": []}"#), (200, &huge)];
    for (round, (status, body)) in answers.into_iter().enumerate() {
        keys.answer(StatusCode::from_u16(status).unwrap(), body);
        stage.wait(3_600);
        assert!(!is_alice(&app, &new_token).await);
        assert!(is_alice(&app, &alice(&old, json!({"jti": round}))).await);
        assert_eq!(keys.fetches(), round + 2);
    }
    keys.publish(&[&new]);
    stage.wait(10);
    assert!(is_alice(&app, &new_token).await);
    assert_eq!(logs.lines_with("the JWKS cannot be read").len(), 1);
    assert_eq!(logs.lines_with("the JWKS can be read again").len(), 1);
    assert!(!logs.text().contains("hunter2"));
}

#[tokio::test]
async fn with_no_keys_ever_a_token_cannot_be_judged_and_fails_like_the_store() {
    let (stage, (signer, token)) = (Stage::memory(), key("k"));
    let keys = KeyServer::start(&[]).await;
    let app = app_verifying(&stage, keys.jwt()).await;
    let responses = app.client.flood(20, 4, |_| get("/").bearer(&token)).await;
    assert_eq!((count_status(&responses, 503), keys.fetches()), (20, 1));
    assert_eq!(app.subject(get("/")).await, ANONYMOUS);
    assert!(!is_alice(&app, "not a token").await);

    keys.publish(&[&signer]);
    stage.wait(1);
    assert!(is_alice(&app, &token).await);
}

#[tokio::test]
async fn with_no_keys_ever_local_counting_goes_by_address_and_lets_nothing_by_uncounted() {
    let (keys, (_, token)) = (KeyServer::start(&[]).await, key("k"));
    let policy = policy(
        "on_store_error: local\nrules: {name: r, match: '*', key: [user, 'query:id'], limit: 2/minute}",
    );
    let policy = policy.to_builder().identity(Identity::new().jwt(keys.jwt())).build().unwrap();
    let app = App::behind(&Stage::memory().builder(&policy).await.build().unwrap()).await;
    assert_eq!(app.passes(4, get("/?id=1").bearer(&token)).await, 2);
    assert_eq!(app.passes(4, get("/?id=1&id=2").bearer(&token)).await, 0);
}
