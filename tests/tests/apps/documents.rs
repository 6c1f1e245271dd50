//! `examples/documents`.

use std::time::Duration;

use serde_json::{Value, json};
use tower_weir::audit::{AuditEvent, AuditSink, FileSink};
use tower_weir::store::Health;
use tower_weir::{Limiter, Policy, RedisStore};
use weir_tests::{Redis, Request, Server, Signer, count_status, serve};

use crate::rig::{Rig, limit_headers, patient, runs, tally, token, until_health, user};

on_both_stores!(
    request_61_gets_the_contract_body_and_a_true_wait,
    request_1001_waits_for_utc_midnight,
    the_count_is_per_actor_whichever_document_is_named,
    other_routes_are_untouched,
    both_amounts_come_from_the_environment,
    each_denial_is_stored_before_its_response,
    a_token_with_no_actor_is_refused,
);

const UNAVAILABLE: &str = r#"{"error_code":"E-503-REDIS","message":"Service temporarily unavailable","details":{"reason":"redis_unavailable"}}"#;

fn policy(variables: &[(&str, &str)]) -> Policy {
    let variable = |name: &str| Some(variables.iter().find(|(own, _)| *own == name)?.1.to_owned());
    documents::policy(variable).unwrap()
}

async fn serve_on(limiter: &Limiter) -> Server {
    serve(documents::app(limiter, Signer::SECRET.as_bytes()).unwrap()).await
}

async fn start(rig: &Rig, variables: &[(&str, &str)]) -> Server {
    serve_on(&rig.builder(policy(variables)).await.build().unwrap()).await
}

fn disseminate(document: usize, token: &str) -> Request {
    Request::post(format!("/documents/{document}/disseminate")).bearer(token)
}

async fn request_61_gets_the_contract_body_and_a_true_wait(rig: Rig) {
    let server = start(&rig, &[]).await;
    let (client, request) = (server.client(), disseminate(1, &user("alice")));
    assert_eq!(tally(&client, 60, &request).await, [(200, 60)]);

    rig.advance(15);
    let denied = client.send(request.clone()).await;
    assert_eq!((denied.status.as_u16(), denied.number("retry-after")), (429, 45));
    assert_eq!(
        denied.text(),
        r#"{"error_code":"E-429-RATE-LIMIT","message":"Rate limit or daily quota exceeded","details":{"limit_type":"per_minute","current":61,"max":60,"retry_after":45}}"#
    );
    rig.advance(44);
    assert_eq!(client.send(request.clone()).await.status, 429);
    rig.advance(1);
    assert_eq!(client.send(request).await.status, 200);
}

async fn request_1001_waits_for_utc_midnight(rig: Rig) {
    let server = start(&rig, &[]).await;
    let (client, request) = (server.client(), disseminate(1, &user("alice")));
    for _ in 0..20 {
        assert_eq!(runs(&client.flood(50, 10, |_| request.clone()).await), [(200, 50)]);
        rig.advance(60);
    }
    let wait = 12 * 3_600 - 20 * 60;
    assert_eq!(
        client.send(request.clone()).await.json()["details"],
        json!({"limit_type": "per_day", "current": 1_001, "max": 1_000, "retry_after": wait})
    );
    rig.advance(wait - 1);
    assert_eq!(client.send(request.clone()).await.status, 429);
    rig.advance(1);
    assert_eq!(client.send(request).await.status, 200);
}

async fn the_count_is_per_actor_whichever_document_is_named(rig: Rig) {
    let server = start(&rig, &[]).await;
    let (client, alice) = (server.client(), user("alice"));
    let responses = client.flood(70, 16, |document| disseminate(document, &alice)).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (60, 10));

    for (claims, status) in [
        (json!({"id": "alice"}), 429),
        (json!({"sub": "alice", "id": "bob"}), 429),
        (json!({"sub": "bob", "id": "alice"}), 200),
        (json!({"id": 7}), 200),
    ] {
        let response = client.send(disseminate(1, &token(claims.clone()))).await;
        assert_eq!(response.status, status, "{claims}");
    }
}

async fn other_routes_are_untouched(rig: Rig) {
    let server = start(&rig, &[("DISSEMINATE_PER_MINUTE", "1")]).await;
    let (client, alice) = (server.client(), user("alice"));
    let read = Request::get("/documents/1").bearer(&alice);
    let wrong_method = Request::get("/documents/1/disseminate").bearer(&alice);
    assert_eq!(tally(&client, 70, &read).await, [(200, 70)]);
    assert_eq!(tally(&client, 2, &wrong_method).await, [(405, 2)]);

    assert_eq!(tally(&client, 2, &disseminate(1, &alice)).await, [(200, 1), (429, 1)]);
    let response = client.send(read).await;
    assert_eq!((response.status.as_u16(), limit_headers(&response)), (200, vec![]));
}

async fn both_amounts_come_from_the_environment(rig: Rig) {
    let (minute, day) = (("DISSEMINATE_PER_MINUTE", "2"), ("DISSEMINATE_PER_DAY", "3"));
    for (variables, [per_minute, per_day]) in [
        (&[][..], [60, 1_000]),
        (&[minute], [2, 1_000]),
        (&[day], [60, 3]),
        (&[minute, day], [2, 3]),
    ] {
        let server = start(&rig, variables).await;
        let response = server.client().send(disseminate(1, &user("alice"))).await;
        let expected = format!(
            r#""disseminate.per_minute";q={per_minute};w=60, "disseminate.per_day";q={per_day};w=86400"#
        );
        assert_eq!(response.header("ratelimit-policy"), Some(&*expected));
    }
}

#[test]
fn an_amount_that_is_no_number_stops_the_start() {
    let error = documents::policy(|_| Some("lots".to_owned())).unwrap_err().to_string();
    assert!(error.contains(r#""lots" is not an amount"#), "{error}");
}

async fn each_denial_is_stored_before_its_response(rig: Rig) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("audit.jsonl");
    let file = FileSink::open(&path).unwrap();
    // A response that did not wait would overtake so slow a sink.
    let slow = move |events: Vec<AuditEvent>| {
        let file = file.clone();
        async move {
            tokio::time::sleep(Duration::from_millis(50)).await;
            file.write(&events).await
        }
    };
    let builder = rig.builder(policy(&[("DISSEMINATE_PER_MINUTE", "1")])).await;
    let limiter = builder.audit(slow).audit_timeout(Duration::from_secs(20)).build().unwrap();
    let server = serve_on(&limiter).await;
    let (client, alice) = (server.client(), user("alice"));
    assert_eq!(client.send(disseminate(0, &alice)).await.status, 200);

    for (denial, token) in (1..).zip([&alice, &alice, &token(json!({}))]) {
        assert_eq!(client.send(disseminate(denial, token)).await.status, 429);
        let text = std::fs::read_to_string(&path).unwrap();
        assert_eq!(text.lines().count(), denial);
        let event: Value = serde_json::from_str(text.lines().last().unwrap()).unwrap();
        assert_eq!(event["event"], "DOCUMENT_DISSEMINATION_DENIED");
        assert_eq!(event["path"], format!("/documents/{denial}/disseminate"));
        assert_eq!(event["user"], if denial < 3 { json!("alice") } else { Value::Null });
    }
}

async fn a_token_with_no_actor_is_refused(rig: Rig) {
    let server = start(&rig, &[]).await;
    let response = server.client().send(disseminate(1, &token(json!({"name": "x"})))).await;
    assert_eq!(response.status, 429);
    assert_eq!(response.json()["details"], json!({"reason": "identity_missing"}));
}

#[tokio::test]
async fn the_apps_own_layer_turns_bad_tokens_away_before_they_are_counted() {
    let server = start(&Rig::memory(), &[]).await;
    let client = server.client();
    let forged = Signer::hs256([7; 32]).token(json!({"sub": "alice"}));
    assert_eq!(client.send(disseminate(1, &forged)).await.status, 401);
    assert_eq!(client.post("/documents/1/disseminate").await.status, 401);
    let response = client.send(disseminate(1, &user("alice"))).await;
    assert_eq!(response.number("x-ratelimit-remaining"), 59);
}

#[tokio::test]
async fn with_redis_down_at_the_start_or_later_the_handler_does_not_run() {
    let rig = Rig::redis_down();
    let limiter = rig.builder(policy(&[])).await.build().unwrap();
    let server = serve_on(&limiter).await;
    let answer = async || {
        let response = server.client().send(disseminate(1, &user("alice"))).await;
        (response.status.as_u16(), response.text())
    };
    assert_eq!(answer().await, (503, UNAVAILABLE.to_owned()));

    rig.server().launch();
    until_health(&limiter, Health::Up).await;
    assert_eq!(answer().await, (200, "Document 1 is on its way\n".to_owned()));

    rig.server().kill();
    assert_eq!(answer().await, (503, UNAVAILABLE.to_owned()));
    let read = Request::get("/documents/1").bearer(user("alice"));
    assert_eq!(server.client().send(read).await.status, 200);
}

#[tokio::test]
async fn every_redis_key_has_an_expiry_from_its_first_write() {
    let redis = Redis::start();
    let store = RedisStore::connect(redis.url()).await.unwrap();
    let limiter = Limiter::builder(patient(&policy(&[]))).store(store).build().unwrap();
    let server = serve_on(&limiter).await;
    for name in ["alice", "bob"] {
        assert_eq!(server.client().send(disseminate(1, &user(name))).await.status, 200);
        let key = format!("documents:{{user:{name}}}:disseminate");
        let seconds = redis.command(&["TTL", &key]).int();
        assert!((1..=86_460).contains(&seconds), "{key} lives {seconds} s");
    }
    assert_eq!(redis.keys().len(), 2);
    // An expiry that came in a command of its own could be lost halfway.
    assert_eq!(
        ["expire", "pexpire", "expireat", "pexpireat"].map(|name| redis.calls(name)),
        [0; 4]
    );
}
