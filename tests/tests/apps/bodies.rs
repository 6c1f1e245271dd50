//! The body of each refusal. The files under `tests/golden/bodies` are the released forms.

use std::path::Path;

use http::Response as HttpResponse;
use serde_json::json;
use weir_tests::{Request, Response};

use crate::rig::{Rig, limit_headers, policy, repeat, sandbox};

on_both_stores!(
    every_denial_has_its_released_body,
    the_longest_wait_is_reported_and_every_violated_limit_named,
);

const FORMATS: [&str; 5] = ["contract", "envelope", "flat", "problem", "graphql"];

fn rules(format: &str) -> String {
    format!(
        "
namespace: {format}
response: {{body: {format}}}
rules:
  - {{name: search, match: /limit_exceeded, key: ip, limit: 60/minute}}
  - {{name: login, match: /banned, key: ip, limit: 1/minute, ban: {{after: 3, within: 1m, for: 1h}}}}
  - {{name: export, match: /hopeless_cost, key: ip, limit: 10/minute, cost: 100}}
  - {{name: profile, match: /identity_missing, key: user, limit: 60/minute}}
"
    )
}

#[track_caller]
fn assert_golden(
    response: &Response,
    format: &str,
    refusal: &str,
    status: u16,
    wait: Option<&str>,
) {
    let name = format!("golden/bodies/{format}/{refusal}.json");
    let golden =
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(&name)).unwrap();
    assert_eq!(response.text(), golden.trim_end(), "{name}");
    assert_eq!(
        (response.status.as_u16(), response.header("retry-after")),
        (status, wait),
        "{name}"
    );
    let kind = if format == "problem" { "application/problem+json" } else { "application/json" };
    assert_eq!(response.header("content-type"), Some(kind), "{name}");
    assert_eq!(response.header("cache-control"), Some("no-store"), "{name}");
}

async fn every_denial_has_its_released_body(rig: Rig) {
    let mut servers = Vec::new();
    for format in FORMATS {
        let server = rig.serve(&rules(format)).await;
        repeat(&server.client(), 60, &Request::get("/limit_exceeded")).await;
        repeat(&server.client(), 4, &Request::get("/banned")).await;
        servers.push((format, server));
    }
    rig.advance(15);
    for (format, server) in servers {
        for (refusal, wait) in [
            ("limit_exceeded", Some("45")),
            ("banned", Some("3585")),
            ("hopeless_cost", None),
            ("identity_missing", None),
        ] {
            let response = server.client().get(&format!("/{refusal}")).await;
            assert_golden(&response, format, refusal, 429, wait);
        }
    }
}

#[tokio::test]
async fn a_failed_store_has_its_released_body() {
    let rig = Rig::redis_down();
    for format in FORMATS {
        let response = rig.serve(&rules(format)).await.client().get("/limit_exceeded").await;
        assert_golden(&response, format, "store_unavailable", 503, None);
        assert_eq!(limit_headers(&response), [""; 0]);
    }
}

async fn the_longest_wait_is_reported_and_every_violated_limit_named(rig: Rig) {
    let yaml = "
rules:
  - {name: a, match: '*', limit: [1/second, 5/day]}
  - {name: b, match: '*', limit: [1/minute, 1/15m], body: problem}
  - {name: c, match: '*', limit: 1/hour, shadow: true}
";
    let server = rig.serve(yaml).await;
    let body = repeat(&server.client(), 2, &Request::get("/")).await[1].json();
    assert_eq!((&body["limit_type"], &body["retry_after"]), (&json!("per_15m"), &json!(900)));
    assert_eq!(body["violated-policies"], json!(["a.per_second", "b.per_minute", "b.per_15m"]));
}

#[tokio::test]
async fn a_head_request_gets_the_refusals_headers_and_no_body() {
    let server = Rig::memory().serve(&rules("contract")).await;
    let mut connection = server.client().connect().await.unwrap();
    let head = connection.send(&Request::new("HEAD", "/hopeless_cost")).await.unwrap();
    // A stray body would be read as the start of this response.
    let get = connection.send(&Request::get("/hopeless_cost")).await.unwrap();
    assert_eq!((head.status.as_u16(), head.number("content-length")), (429, get.body.len() as u64));
}

#[tokio::test]
async fn a_renderer_makes_the_response_and_the_layer_adds_its_headers() {
    let builder = Rig::memory().builder(policy(&rules("contract"))).await;
    let builder = builder.renderer(|refusal, request| {
        let figures = (refusal.limit_type(), refusal.current(), refusal.max());
        let text =
            format!("{} {} {} {figures:?}", request.method(), refusal.rule(), refusal.reason());
        HttpResponse::builder().status(403).header("content-type", "text/plain").body(text).unwrap()
    });
    let server = sandbox(&builder.build().unwrap()).await;

    let denied = &repeat(&server.client(), 2, &Request::post("/banned")).await[1];
    assert_eq!(
        denied.text(),
        r#"POST login limit_exceeded (Some("per_minute"), Some(2), Some(1))"#
    );
    assert_eq!((denied.status.as_u16(), denied.header("content-type")), (403, Some("text/plain")));
    assert_eq!((denied.number("retry-after"), denied.number("x-ratelimit-limit")), (60, 1));
    assert_eq!(denied.header("cache-control"), Some("no-store"));
    assert_eq!(
        server.client().get("/identity_missing").await.text(),
        "GET profile identity_missing (None, None, None)"
    );
}

#[tokio::test]
async fn the_message_is_in_the_best_accepted_language_else_the_first() {
    let yaml = "
rules:
  - name: all
    match: '*'
    limit: 2/minute
    message:
      en: Only {limit}; wait {retry_after} s
      pt-BR: Só {limit}; aguarde {retry_after} s
";
    let server = Rig::memory().serve(yaml).await;
    repeat(&server.client(), 2, &Request::get("/")).await;
    let (english, portuguese) = (("en", "Only 2; wait 60 s"), ("pt-br", "Só 2; aguarde 60 s"));
    for (accepted, (language, message)) in [
        (&b""[..], english),
        (b"de", english),
        (b"PT", portuguese),
        (b"de, en;q=0.3, pt-PT; q=0.8", portuguese),
        (b"pt;q=0", english),
        (b"\xff;;q=,", english),
    ] {
        let response =
            server.client().send(Request::get("/").header("Accept-Language", accepted)).await;
        assert_eq!(response.json()["message"], message, "{}", accepted.escape_ascii());
        assert_eq!(response.header("content-language"), Some(language));
    }
}

#[tokio::test]
async fn a_message_is_escaped_in_every_body_and_never_promises_a_useless_wait() {
    for format in FORMATS {
        let yaml = format!(
            r#"
response: {{body: {format}}}
rules:
  - {{name: a, match: /a, limit: 0/minute, message: 'Not "now"'}}
  - {{name: b, match: /b, limit: 0/minute, message: 'Wait {{retry_after}} s'}}
"#
        );
        let server = Rig::memory().serve(&yaml).await;
        assert!(server.client().get("/a").await.text().contains(r#":"Not \"now\"""#), "{format}");
        assert!(server.client().get("/b").await.text().contains(r#":"Rate limit "#), "{format}");
    }
}
