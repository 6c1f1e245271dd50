//! `examples/accounts`.

use serde_json::json;
use weir_tests::{Request, Server, count_status, serve};

use crate::rig::{Rig, tally, trusting, user};

on_both_stores!(
    the_last_allowed_attempt_passes_and_the_next_fails,
    a_rapid_burst_gets_no_extra_one_through,
    the_scopes_do_not_touch_each_other,
    a_successful_login_is_free_and_forgives_no_guess,
    guesses_from_many_addresses_stop_at_the_accounts_limit,
    the_refusal_comes_before_the_body_is_read,
    messages_name_the_wait_in_the_callers_language_and_nothing_more,
    an_anonymous_upload_counts_by_address_and_is_refused_in_the_same_words,
);

const ALICE: &str = "alice@example.com";

async fn start(rig: &Rig) -> Server {
    let limiter = rig.builder(trusting(&accounts::policy().unwrap())).await.build().unwrap();
    serve(accounts::app(&limiter, |email, password| (email, password) == (ALICE, "right"))).await
}

fn login(password: &str) -> Request {
    login_as(ALICE, password)
}

fn login_as(email: &str, password: &str) -> Request {
    Request::post("/api/auth/login").json(&json!({"email": email, "password": password}))
}

fn upload(name: &str) -> Request {
    Request::post("/api/transactions").bearer(user(name)).body("date,amount\n2026-03-01,12\n")
}

/// A request of each scope, with its handler's status, its amount and its period in seconds.
fn scopes() -> [(Request, u16, usize, u64); 4] {
    [
        (login("wrong"), 401, 5, 900),
        (Request::post("/api/auth/signup"), 201, 3, 3_600),
        (upload("alice"), 200, 10, 60),
        (Request::get("/api/transactions").bearer(user("alice")), 200, 100, 60),
    ]
}

async fn the_last_allowed_attempt_passes_and_the_next_fails(rig: Rig) {
    let server = start(&rig).await;
    let client = server.client();
    for (request, status, amount, period) in scopes() {
        assert_eq!(tally(&client, amount + 1, &request).await, [(status, amount), (429, 1)]);
        rig.advance(period - 1);
        assert_eq!(client.send(request.clone()).await.number("retry-after"), 1);
        rig.advance(1);
        assert_eq!(client.send(request).await.status, status);
    }
}

async fn a_rapid_burst_gets_no_extra_one_through(rig: Rig) {
    let server = start(&rig).await;
    for (request, status, amount, _) in scopes() {
        let responses = server.client().flood(150, 50, |_| request.clone()).await;
        assert_eq!(count_status(&responses, status), amount);
        assert_eq!(count_status(&responses, 429), 150 - amount);
    }
}

async fn the_scopes_do_not_touch_each_other(rig: Rig) {
    let server = start(&rig).await;
    let client = server.client();
    for (request, status, amount, _) in scopes().into_iter().rev() {
        assert_eq!(tally(&client, amount + 2, &request).await, [(status, amount), (429, 2)]);
    }
    // Each goes by its own key: the first two by address, the others by user.
    for ((request, ..), status) in scopes().into_iter().zip([401, 201, 429, 429]) {
        assert_eq!(client.send(request.forwarded_for("203.0.113.9")).await.status, status);
    }
    assert_eq!(client.send(upload("bob")).await.status, 200);
    let other_path = Request::get("/api/categories");
    assert_eq!(client.send(other_path.clone().bearer(user("alice"))).await.status, 429);
    assert_eq!(client.send(other_path).await.number("x-ratelimit-remaining"), 99);
}

async fn a_successful_login_is_free_and_forgives_no_guess(rig: Rig) {
    let server = start(&rig).await;
    let (client, signup) = (server.client(), Request::post("/api/auth/signup"));
    assert_eq!(tally(&client, 3, &signup).await, [(201, 3)]);
    assert_eq!(tally(&client, 4, &login("wrong")).await, [(401, 4)]);

    for _ in 0..10 {
        let success = client.send(login("right")).await;
        assert_eq!((success.status.as_u16(), success.number("x-ratelimit-remaining")), (204, 1));
    }
    assert_eq!(tally(&client, 6, &login("wrong")).await, [(401, 1), (429, 5)]);
    assert_eq!(client.send(login("right")).await.status, 429);
    assert_eq!(client.send(signup).await.status, 429);
}

async fn guesses_from_many_addresses_stop_at_the_accounts_limit(rig: Rig) {
    let server = start(&rig).await;
    let client = server.client();
    assert_eq!(tally(&client, 12, &login("right")).await, [(204, 12)]);
    let guess = |n: usize| {
        let email = [ALICE, "Alice@Example.com", " alice@example.com "][n % 3];
        login_as(email, "wrong").forwarded_for(format!("203.0.113.{n}"))
    };
    let responses = client.flood(60, 20, guess).await;
    assert_eq!((count_status(&responses, 401), count_status(&responses, 429)), (10, 50));

    let refused = client.send(login("right").header("Accept-Language", "en")).await;
    let message = "Too many sign-in attempts. Please try again in 3600 seconds.";
    assert_eq!(refused.json()["error"]["message"], message);
    assert_eq!(client.send(login_as("bob@example.com", "wrong")).await.status, 401);
    rig.advance(3_600);
    assert_eq!(client.send(login("right")).await.status, 204);
}

async fn the_refusal_comes_before_the_body_is_read(rig: Rig) {
    let server = start(&rig).await;
    assert_eq!(tally(&server.client(), 10, &upload("alice")).await, [(200, 10)]);
    let never_sent = Request::post("/api/transactions")
        .bearer(user("alice"))
        .header("Content-Length", "1000000");
    assert_eq!(server.client().send(never_sent).await.status, 429);
}

async fn messages_name_the_wait_in_the_callers_language_and_nothing_more(rig: Rig) {
    let server = start(&rig).await;
    let client = server.client();
    let messages = [
        (
            "ログインの試行回数が上限に達しました。880秒後にもう一度お試しください。",
            "Too many sign-in attempts. Please try again in 880 seconds.",
        ),
        (
            "リクエストが多すぎます。3580秒後にもう一度お試しください。",
            "Too many requests. Please try again in 3580 seconds.",
        ),
        (
            "リクエストが多すぎます。40秒後にもう一度お試しください。",
            "Too many requests. Please try again in 40 seconds.",
        ),
    ];
    for (index, (request, _, amount, _)) in scopes().into_iter().enumerate() {
        tally(&client, amount, &request).await;
        rig.advance(20);
        let (japanese, english) = messages[index.min(2)];
        for (accepted, message) in [("ja-JP", japanese), ("en-US,ja;q=0.5", english)] {
            assert_eq!(
                client.send(request.clone().header("Accept-Language", accepted)).await.json(),
                json!({"error": {"code": "RATE_LIMITED", "message": message, "detail": null}})
            );
        }
    }
}

async fn an_anonymous_upload_counts_by_address_and_is_refused_in_the_same_words(rig: Rig) {
    let server = start(&rig).await;
    let client = server.client();
    let anonymous = Request::post("/api/transactions").header("Accept-Language", "ja");
    assert_eq!(tally(&client, 11, &anonymous).await, [(200, 10), (429, 1)]);
    let message = "リクエストが多すぎます。60秒後にもう一度お試しください。";
    assert_eq!(
        client.send(anonymous.clone()).await.json(),
        json!({"error": {"code": "RATE_LIMITED", "message": message, "detail": null}})
    );
    assert_eq!(client.send(anonymous.forwarded_for("203.0.113.9")).await.status, 200);
    assert_eq!(client.send(upload("alice")).await.status, 200);
}
