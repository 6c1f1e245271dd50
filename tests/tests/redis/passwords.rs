//! A password that changes while the app runs.

use std::sync::Arc;

use parking_lot::Mutex;
use tower_weir::{Limiter, RedisStore};
use weir_tests::{Front, Logs, Redis, Verdict, eventually_async};

use crate::access::{only_line, stays_down};
use crate::support::{builder, documented_acl, refusal};

/// What the app's function gives.
type Token = Arc<Mutex<Result<&'static str, &'static str>>>;

async fn limiter_with(url: &str, token: &Token) -> Limiter {
    let token = token.clone();
    let fetch = move || std::future::ready(token.lock().map(str::to_owned));
    let url = url.replace("://", &format!("://{}@", Redis::USER));
    let store = RedisStore::connect_with_password(&url, fetch).await.unwrap();
    builder("{name: r, limit: 100000/hour}").store(store).without_audit().build().unwrap()
}

fn service() -> (Redis, Front, Token) {
    let redis = Redis::start_with_acl(documented_acl("Always"));
    let front = Front::start(&[&redis], |_| Verdict::Pass(0));
    (redis, front, Arc::new(Mutex::new(Ok(Redis::PASSWORD))))
}

fn change(redis: &Redis, token: &Token, password: &'static str) {
    redis.command(&["ACL", "SETUSER", Redis::USER, "resetpass", &format!(">{password}")]);
    *token.lock() = Ok(password);
}

#[tokio::test]
async fn an_open_connection_signs_in_with_the_new_password_and_no_request_fails() {
    let ((redis, front, token), logs) = (service(), Logs::capture_at(tracing::Level::TRACE));
    let limiter = limiter_with(front.url(), &token).await;
    change(&redis, &token, "hunter2");
    eventually_async("it signs in again", async || {
        assert_eq!(refusal(&limiter, "r", "user:a").await, None);
        front.commands().iter().any(|command| command == &["AUTH", Redis::USER, "hunter2"])
    })
    .await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
    assert_eq!(front.accepted(), 1);
    assert!(logs.lines_with("WARN").is_empty() && !logs.text().contains("hunter2"));
}

#[tokio::test]
async fn a_new_connection_asks_for_the_new_password_and_no_request_fails() {
    let (redis, front, token) = service();
    let limiter = limiter_with(front.url(), &token).await;
    // A connection that is lost as soon as it is made counts as an outage.
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    change(&redis, &token, "hunter2");
    front.cut();
    eventually_async("it connects again", async || front.accepted() == 2).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn the_last_password_serves_on_while_the_function_fails() {
    let ((_redis, front, token), logs) = (service(), Logs::capture());
    let limiter = limiter_with(front.url(), &token).await;
    *token.lock() = Err("the issuer is away");
    eventually_async("it is logged", async || {
        assert_eq!(refusal(&limiter, "r", "user:a").await, None);
        logs.text().contains("the issuer is away")
    })
    .await;
    assert!(only_line(&logs).contains("WARN"));
    front.cut();
    eventually_async("it connects again", async || front.accepted() == 2).await;
    assert_eq!(refusal(&limiter, "r", "user:a").await, None);
}

#[tokio::test]
async fn a_function_that_fails_from_the_start_is_an_outage_until_it_works() {
    let ((_redis, front, token), logs) = (service(), Logs::capture());
    *token.lock() = Err("no credentials were found");
    let limiter = limiter_with(front.url(), &token).await;
    stays_down(&limiter).await;
    assert!(only_line(&logs).contains("the password function failed: no credentials were found"));
    *token.lock() = Ok(Redis::PASSWORD);
    eventually_async("it serves", async || refusal(&limiter, "r", "user:a").await.is_none()).await;
}

#[tokio::test]
async fn a_url_with_a_password_of_its_own_is_refused() {
    let redis = Redis::start_with_acl("");
    let fetch = || async { Ok::<_, String>(String::new()) };
    let error =
        RedisStore::connect_with_password(redis.url(), fetch).await.unwrap_err().to_string();
    assert!(error.contains("leave it out of the URL") && !error.contains(Redis::PASSWORD));
}
