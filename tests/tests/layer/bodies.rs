//! A key from the body: no way of writing a body that the handler accepts earns a fresh counter.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Form, FromRequest, Json};
use axum::http::{self, HeaderMap, Response};
use axum::{Router, routing};
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use serde::Deserialize;
use serde_json::json;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Call, Decision, Limiter, Reason};
use weir_tests::Logs;

use crate::support::*;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";
const MIB: usize = 1 << 20;

on_both_stores!(one_account_is_one_counter_from_any_address);

/// Under `skip`, so that a body which hid the field would go uncounted.
async fn limiter(field: &str, more: &str) -> Limiter {
    let rule = format!("name: r, match: '*', key: 'body:{field}', on_missing: skip, {more}");
    let policy = policy(&format!("rules: [{{{rule} limit: 1000000/hour}}]"));
    Stage::memory().builder(&policy).await.without_audit().build().unwrap()
}

fn request(kind: &str, body: impl Into<Body>) -> http::Request<Body> {
    http::Request::post("/").header("content-type", kind).body(body.into()).unwrap()
}

/// The subject, or `skipped`, or `refused`.
async fn subject(limiter: &Limiter, request: http::Request<Body>) -> String {
    let app = service_fn(async |request: http::Request<Body>| {
        let decision: &Decision = request.extensions().get().unwrap();
        let subject = decision.tightest().map_or("skipped", |limit| limit.subject()).to_owned();
        Ok::<_, Infallible>(Response::builder().extension(subject).body(()).unwrap())
    });
    let Ok(response) = limiter.axum_layer().layer(app).oneshot(request).await;
    let refusal = response.extensions().get().and_then(Decision::refusal);
    assert!(refusal.is_none_or(|refusal| refusal.reason() == Reason::IdentityMissing));
    response.extensions().get().cloned().unwrap_or("refused".to_owned())
}

async fn one_account_is_one_counter_from_any_address(stage: &Stage) {
    let logs = Logs::capture();
    let yaml = "rules: [{name: account, match: POST /login, key: 'body:email', limit: 3/hour}]";
    let limiter = stage.limiter(yaml).await;
    let app = App::reading_bodies(&limiter).await;
    let from = |n: u8| post("/login").forwarded_for(format!("203.0.113.{n}"));
    let first = from(1).json(&json!({"email": " Ann@Example.com\n", "password": "hunter2"}));
    assert_eq!(app.subject(first).await, hashed("body:email", "ann@example.com"));
    let guesses = [
        from(2).header("Content-Type", FORM).body("email=ann%40example.com+"),
        from(3)
            .header("Content-Type", "Application/LD+JSON; charset=utf-8")
            .body(r#"{"email":"\u0041nn@example.com"}"#),
        from(4).json(&json!({"email": "ann@example.com"})),
        from(4).json(&json!({"email": "bob@example.com"})),
    ];
    assert_eq!(app.statuses(guesses).await, [200, 200, 429, 200]);

    let call = Call::new("account").with_part("body:email".parse().unwrap(), "ANN@example.com");
    assert!(!limiter.peek(&call).await.unwrap().is_allowed());
    assert!(limiter.flush().await && logs.text().contains("body:email=#"));
    assert!(!logs.text().to_lowercase().contains("ann@") && !logs.text().contains("hunter2"));
}

#[tokio::test]
async fn a_field_is_found_by_name_path_or_pointer() {
    for (field, body, value) in [
        ("user.email", r#"{"user": {"email": "a"}, "email": "b"}"#, "a"),
        ("user.email", r#"{"user.email": "a"}"#, "a"),
        ("/users/1/e~1mail", r#"{"users": [{"e/mail": "b"}, {"e/mail": "a"}]}"#, "a"),
        ("/0", r#"["a", "b"]"#, "a"),
        ("id", r#"{"ID": 0.7e1}"#, "7"),
        ("id", r#"{"id": "+007"}"#, "7"),
        ("id", r#"{"id": true}"#, "true"),
    ] {
        let subject = subject(&limiter(field, "").await, request(JSON, body)).await;
        assert_eq!(subject, hashed(&format!("body:{field}"), value), "{body}");
    }
}

#[tokio::test]
async fn a_body_that_cannot_be_read_or_gives_two_values_is_refused_whatever_on_missing_says() {
    let limiter = limiter("user.email", "").await;
    let with = |name, value, body| {
        let mut request = request(JSON, body);
        request.headers_mut().append(name, http::HeaderValue::from_static(value));
        request
    };
    let good = r#"{"user": {"email": "a"}}"#;
    let refused = [
        request(JSON, r#"{"user": {"email": "a", "email": "b"}}"#),
        request(JSON, r#"{"user": {"email": "a"}, "user": {"Email": "b"}}"#),
        request(JSON, r#"{"user": {"email": "a"}, "user.email": "b"}"#),
        request(JSON, r#"{"user": {"email": null, "email": "b"}}"#),
        request(JSON, r#"{"user": ["a"]}"#),
        request(JSON, r#"{"user": {"email": ["a"]}}"#),
        request(JSON, r#"{"user": {"email": "a"}} x"#),
        request(JSON, r#"{"user": "#),
        request(FORM, "user.email=a&user.email=b"),
        request(FORM, "user.email[]=a"),
        request(FORM, r#"{"user": {"email": "a"}, "x": "&user.email=b&"}"#),
        request("text/plain", good),
        request("multipart/form-data; boundary=x", good),
        request("application/x-www-form-urlencoded+json", good),
        http::Request::post("/").body(good.into()).unwrap(),
        with("content-encoding", "gzip", good),
        with("content-type", FORM, good),
        request(JSON, format!("{good}{}", " ".repeat(MIB))),
    ];
    for (number, request) in refused.into_iter().enumerate() {
        assert_eq!(subject(&limiter, request).await, "refused", "number {number}");
    }
    for body in ["", "{}", r#"{"user": null}"#, r#"{"user": {"email": " "}}"#] {
        assert_eq!(subject(&limiter, request(JSON, body)).await, "skipped", "{body}");
    }
    let largest = request(JSON, format!("{good}{}", " ".repeat(MIB - good.len())));
    assert_eq!(subject(&limiter, largest).await, hashed("body:user.email", "a"));
}

#[derive(Deserialize)]
struct Login {
    email: String,
}

/// The address that each of Axum's extractors finds, where it accepts the request.
async fn as_axum_reads_it(request: impl Fn() -> http::Request<Body>) -> Vec<String> {
    type Map = HashMap<String, String>;
    let readings = [
        Json::<Login>::from_request(request(), &()).await.ok().map(|it| it.0.email),
        Form::<Login>::from_request(request(), &()).await.ok().map(|it| it.0.email),
        Json::<Map>::from_request(request(), &()).await.ok().and_then(|mut it| it.remove("email")),
        Form::<Map>::from_request(request(), &()).await.ok().and_then(|mut it| it.remove("email")),
    ];
    readings.into_iter().flatten().map(|email| email.trim().to_lowercase()).collect()
}

fn draw_body(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut pick = |choices: &[&'static str]| *random.choice(choices).unwrap();
    let mut pairs = |keys, between, values, separator| {
        let count = pick(&["1", "1", "2", "3"]).parse().unwrap();
        Vec::from_iter((0..count).map(|_| [pick(keys), between, pick(values)].concat()))
            .join(separator)
    };
    let texts = [
        r#""ann""#,
        r#"" ANN\t""#,
        r#""\u0061nn""#,
        r#""bob""#,
        r#""&email=bob&""#,
        "null",
        "7",
        r#"["ann"]"#,
    ];
    let object =
        pairs(&[r#""email""#, r#""\u0065mail""#, r#""Email""#, r#""x""#], ": ", &texts, ",");
    let values =
        ["ann", "%41nn", "+ann%20", "bob", "", "a%ffn", "ann;email=bob", "ann%26email=bob"];
    let form = pairs(&["email", "%65mail", "EMAIL", "email+", "email[]", "x"], "=", &values, "&");
    let mut body = match random.u8(..9) {
        0..4 => format!("{{{object}}}"),
        4 => format!("[{}]", random.choice(texts).unwrap()),
        _ => form,
    }
    .into_bytes();
    if random.u8(..4) == 0 {
        body.insert(
            random.usize(..=body.len()),
            *random.choice(b" \n\0\xff\\\"{}[],:&=%+").unwrap(),
        );
    }
    body
}

#[tokio::test]
async fn whatever_axum_reads_from_a_body_is_what_was_counted() {
    let (limiter, mut random, mut counted) =
        (limiter("email", "").await, fastrand::Rng::with_seed(1), 0);
    let kinds = [
        JSON,
        JSON,
        FORM,
        FORM,
        "APPLICATION/JSON ; charset=utf-16",
        "application/a+json",
        "application/json+a",
        "application/x-www-form-urlencoded; a=json",
        "application/x-www-form-urlencoded+json",
        "application/x-www-form-urlencodedx",
    ];
    for _ in 0..4_000 {
        let (body, kind) = (draw_body(&mut random), random.choice(kinds).unwrap());
        let method = random.choice(["POST", "POST", "PUT", "GET", "HEAD"]).unwrap();
        let uri = random.choice(["/", "/", "/?email=Ann", "/?email=bob&email=ann"]).unwrap();
        let body = if random.u8(..10) == 0 { Vec::new() } else { body };
        let request = || {
            let request = http::Request::builder().method(method).uri(uri);
            request.header("content-type", kind).body(Body::from(body.clone())).unwrap()
        };
        let ours = subject(&limiter, request()).await;
        for email in
            as_axum_reads_it(request).await.iter().filter(|it| !it.is_empty() && ours != "refused")
        {
            let call = Call::new("r").with_part("body:email".parse().unwrap(), email);
            let expected = limiter.peek(&call).await.unwrap();
            let body = body.escape_ascii();
            assert_eq!(
                ours,
                expected.tightest().unwrap().subject(),
                "{method} {uri} {kind} {body}"
            );
            counted += 1;
        }
    }
    assert!(counted > 400, "only {counted} bodies were both accepted and counted");
}

#[tokio::test]
async fn the_handler_gets_the_body_whole_with_its_trailers_even_where_the_limiter_gave_up() {
    let trailers = HeaderMap::from_iter([(http::header::ETAG, "7".parse().unwrap())]);
    let start = Bytes::from(r#"{"email": "ann"}"#);
    for (shadow, padding) in [("", 3), ("shadow: true,", 3 * MIB / 1_000)] {
        let pieces = [vec![start.clone()], vec![Bytes::from(vec![b' '; 1_000]); padding]].concat();
        let frames =
            pieces.clone().into_iter().map(Frame::data).chain([Frame::trailers(trailers.clone())]);
        let body = Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>))));
        let app = service_fn(async |request: http::Request<Body>| {
            Ok::<_, Infallible>(Response::new(request.into_body()))
        });
        let layer = limiter("email", shadow).await.axum_layer();
        let Ok(response) = layer.layer(app).oneshot(request(JSON, body)).await;
        let echoed = response.into_body().collect().await.unwrap();
        assert_eq!(echoed.trailers(), Some(&trailers));
        assert!(echoed.to_bytes() == pieces.concat());
    }
}

/// Sends so many bytes, and then nothing more.
fn stalling(bytes: usize) -> http::Request<Body> {
    let start = stream::iter([Ok::<_, Infallible>(Bytes::from(vec![b' '; bytes]))]);
    request(JSON, Body::from_stream(start.chain(stream::pending())))
}

#[tokio::test(start_paused = true)]
async fn bodies_that_stall_hold_48_mib_at_most_for_five_seconds_and_leave_room_for_small_ones() {
    let limiter = limiter("email", "").await;
    let stall =
        |limiter: Limiter| tokio::spawn(async move { subject(&limiter, stalling(MIB)).await });
    let mut stalled = Vec::from_iter((0..47).map(|_| stall(limiter.clone())));
    let login = |padding| request(JSON, format!(r#"{{"email": "ann"}}{}"#, " ".repeat(padding)));
    let is_counted = async |padding| subject(&limiter, login(padding)).await != "refused";
    tokio::time::sleep(Duration::from_millis(10)).await;
    assert!(is_counted(100_000).await);

    stalled.push(stall(limiter.clone()));
    tokio::time::sleep(Duration::from_millis(4_900)).await;
    assert_eq!([is_counted(100_000).await, is_counted(8_000).await], [false, true]);
    assert!(stalled.iter().all(|request| !request.is_finished()));
    tokio::time::sleep(Duration::from_millis(700)).await;
    assert!(stalled.iter().all(|request| request.is_finished()) && is_counted(100_000).await);
    for request in stalled {
        assert_eq!(request.await.unwrap(), "refused");
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_request_that_meets_a_body_rule_is_read() {
    let yaml = "rules: [{name: a, match: /login, key: 'body:email', limit: 1/s}, {name: b, match: '*', limit: 9/s}]";
    let layer = Stage::memory().limiter(yaml).await.axum_layer();
    let app = Router::new().route("/", routing::post(async || "")).layer(layer);
    let started = tokio::time::Instant::now();
    assert_eq!(app.oneshot(stalling(10)).await.unwrap().status(), 200);
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[tokio::test]
async fn under_the_plain_layer_a_body_rule_refuses_and_says_why_once() {
    let (logs, app) = (Logs::capture(), App::behind(&limiter("email", "").await).await);
    assert_eq!(app.passes(3, post("/").json(&json!({"email": "ann"}))).await, 0);
    let errors = logs.lines_with("ERROR");
    assert!(matches!(&errors[..], [only] if only.contains("`Limiter::axum_layer`")), "{errors:?}");
}

#[tokio::test]
async fn so_does_a_direct_call_with_a_request_whose_body_nothing_has_read() {
    let (logs, limiter, request) =
        (Logs::capture(), limiter("email", "").await, http::Request::new(()));
    let call = Call::new("r").with_request(&request);
    let given = call.clone().with_part("body:email".parse().unwrap(), "ann");
    assert!(limiter.check(&given).await.unwrap().is_allowed() && logs.text().is_empty());
    assert!(!limiter.check(&call).await.unwrap().is_allowed());
    assert_eq!(logs.lines_with("`Call::with_part`").len(), 1);
}

#[tokio::test]
async fn a_resolver_forgets_a_field_however_it_is_spelled() {
    let lookups = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = lookups.clone();
    let resolver = tower_weir::Resolver::new("body:email".parse().unwrap(), move |email| {
        seen.lock().push(email);
        async { Ok::<_, tower_weir::BoxError>(Some(tower_weir::Caller::new().with_user("ann"))) }
    });
    let builder =
        Limiter::builder(policy("rules: [{name: r, match: '*', key: user, limit: 9/day}]"));
    let limiter = builder.resolver(resolver).build().unwrap();
    let app = App::reading_bodies(&limiter).await;
    for _ in 0..2 {
        assert_eq!(app.passes(2, post("/").json(&json!({"email": "Ann@X.com"}))).await, 2);
        limiter.forget_lookup("Ann@X.com");
    }
    assert_eq!(*lookups.lock(), ["ann@x.com"; 2]);
}
