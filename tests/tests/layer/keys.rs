//! Each key part, and the exact subject that it makes.

use axum::{Router, routing};
use serde_json::json;
use tower::Layer;
use tower_http::normalize_path::NormalizePathLayer;
use weir_tests::Request;

use crate::support::*;

on_both_stores!(
    each_part_has_its_subject,
    no_value_can_spell_another_subject,
    a_missing_part_is_denied_counted_by_address_or_skipped,
    a_rule_can_have_prefixes_of_its_own,
);

/// The first half of the SHA-256 of `s3cret`.
const HASH: &str = "#1ec1c26b50d5d3c58d9583181af80766";

fn keyed(key: &str, more: &str) -> String {
    format!("rules: [{{name: r, match: '/to/{{peer}}', key: {key}, limit: 99/minute, {more}}}]")
}

async fn each_part_has_its_subject(stage: &Stage) {
    let request = post("/to/bob%20b?token=s3cr%65t")
        .claims(json!({"sub": "carol", "client_id": "cli", "org_id": 42, "team": {"id": "red"}}))
        .header("X-Api-Key", "s3cret")
        .header("Host", "shop.example")
        .forwarded_for("203.0.113.7");
    for (key, subject) in [
        ("actor", "user:carol"),
        ("user", "user:carol"),
        ("client", "client:cli"),
        ("org", "org:42"),
        ("ip", "ip:203.0.113.7"),
        ("global", "global"),
        ("route", "route:POST /to/{peer}"),
        ("'param:peer'", "param:peer=bob b"),
        ("'query:token'", &format!("query:token={HASH}")),
        ("'header:X-API-Key'", &format!("header:x-api-key={HASH}")),
        ("'claim:/team/id'", "claim:/team/id=red"),
        ("'claim:team.id'", "claim:team.id=red"),
        ("'pair:peer'", "pair:bob b,carol"),
        ("'custom:host'", "custom:host=shop.example"),
        ("[org, user, ip]", "org:42|user:carol|ip:203.0.113.7"),
    ] {
        let builder = stage
            .builder(&policy(&keyed(key, "")))
            .await
            .key_part("host", |head| Some(head.headers().get("host")?.to_str().ok()?.to_owned()));
        let app = App::behind(&builder.build().unwrap()).await;
        assert_eq!(app.subject(request.clone()).await, subject);
    }
}

async fn no_value_can_spell_another_subject(stage: &Stage) {
    let app = stage.app(&keyed("[actor, 'param:peer']", "")).await;
    let long = "x".repeat(129);
    let hash = "#0ec9eb33e74510bcdd1f2ea55206e82f";
    for (claims, path, subject) in [
        (json!({"sub": "a|param:peer=b"}), "/to/c", "user:a%7Cparam:peer=b|param:peer=c"),
        (json!({"sub": "a"}), "/to/b%7Cparam:peer=c", "user:a|param:peer=b%7Cparam:peer=c"),
        (json!({"sub": "a"}), "/to/b%257Cparam:peer=c", "user:a|param:peer=b%257Cparam:peer=c"),
        (json!({"client_id": "a"}), "/to/c", "client:a|param:peer=c"),
        (json!({"sub": "127.0.0.1"}), "/to/c", "user:127.0.0.1|param:peer=c"),
        (json!({}), "/to/c", "ip:127.0.0.1|param:peer=c"),
        (json!({"sub": "é\n}"}), "/to/%ff", "user:%C3%A9%0A}|param:peer=%FF"),
        (json!({"sub": long}), "/to/c", &format!("user:{hash}|param:peer=c")),
        (json!({"sub": hash}), "/to/c", &format!("user:%23{}|param:peer=c", &hash[1..])),
    ] {
        let seen = app.seen(get(path).claims(claims)).await;
        assert_eq!((&seen["subjects"]["r"], &seen["used"]["r"]), (&json!(subject), &json!(1)));
    }
}

async fn a_missing_part_is_denied_counted_by_address_or_skipped(stage: &Stage) {
    let app = async |on_missing| stage.app(&keyed("[org, route]", on_missing)).await;
    let request = get("/to/bob").claims(json!({"sub": "alice", "org_id": ""}));

    let denied = app("").await.send(request.clone()).await;
    assert_eq!(denied.status, 429);
    assert_eq!(denied.json()["details"], json!({"reason": "identity_missing"}));
    assert_eq!(denied.header("retry-after"), None);

    let subject = app("on_missing: ip").await.subject(request.clone()).await;
    assert_eq!(subject, "ip:127.0.0.1|route:GET /to/{peer}");

    let skipped = app("on_missing: skip").await.send(request).await;
    assert_eq!((&skipped.json()["used"], skipped.header("ratelimit")), (&json!({}), None));
}

async fn a_rule_can_have_prefixes_of_its_own(stage: &Stage) {
    let app = stage
        .app(
            "{client_ip: {ipv6_prefix: 64}, rules: [
              {name: host, match: '*', key: ip, limit: 9/minute},
              {name: net, match: '*', ipv4_prefix: 24, ipv6_prefix: 48, limit: 2/minute}]}",
        )
        .await;
    let from = |address| get("/").forwarded_for(address);
    for (address, host, net) in [
        ("192.0.2.77", "ip:192.0.2.77", "ip:192.0.2.0/24"),
        ("2001:db8:1:2:3::4", "ip:2001:db8:1:2::/64", "ip:2001:db8:1::/48"),
    ] {
        assert_eq!(app.seen(from(address)).await["subjects"], json!({"host": host, "net": net}));
    }
    assert_eq!(
        app.statuses(["192.0.2.1", "192.0.2.2", "192.0.3.1"].map(from)).await,
        [200, 429, 200]
    );
}

#[tokio::test]
async fn a_pair_is_the_same_in_either_order() {
    let app = Stage::memory().app(&keyed("'pair:peer'", "")).await;
    assert_eq!(app.subject(get("/to/bob").user("alice")).await, "pair:alice,bob");
    assert_eq!(app.subject(get("/to/alice").user("bob")).await, "pair:alice,bob");
    assert_eq!(app.subject(get("/to/b,c").user("a")).await, "pair:a,b%2Cc");
    assert_eq!(app.status(get("/to/bob")).await, 429);
}

#[tokio::test]
async fn the_spellings_of_an_id_are_one_counter() {
    let app = Stage::memory().app(&keyed("['param:peer', 'query:id', 'header:x-id']", "")).await;
    let uuid = "67e55044-10b1-426f-9247-bb680e5fe0c8";
    for spellings in [["7", "007", "+7"], [uuid, &uuid.to_uppercase(), &uuid.replace('-', "")]] {
        for (used, id) in (1..).zip(spellings) {
            let request = get(format!("/to/{id}?id={}", id.replace('+', "%2B"))).header("x-id", id);
            assert_eq!(app.seen(request).await["used"]["r"], used, "{id}");
        }
    }
}

#[tokio::test]
async fn a_request_with_two_values_is_refused_whatever_on_missing_says() {
    for on_missing in ["deny", "ip", "skip"] {
        let app =
            Stage::memory().app(&keyed("'query:id'", &format!("on_missing: {on_missing}"))).await;
        let paths = ["/to/x?id=1&id=1", "/to/x?id=1&id=2", "/to/x?id=&i%64=2"];
        assert_eq!(app.statuses(paths.map(get)).await, [200, 429, 429], "{on_missing}");
    }
}

#[tokio::test]
async fn a_header_is_read_as_handlers_read_it_from_its_first_line() {
    let app = Stage::memory().app(&keyed("'header:x-api-key'", "")).await;
    let request = get("/to/x").header("x-api-key", " s3cret ").header("x-api-key", "other");
    assert_eq!(app.subject(request).await, format!("header:x-api-key={HASH}"));
}

#[tokio::test]
async fn invented_methods_and_spellings_make_no_new_route() {
    let app = Stage::memory()
        .app("rules: [{name: r, match: [/search, '*'], key: route, limit: 99/minute}]")
        .await;
    for (method, path, subject) in [
        ("HEAD", "/search", None),
        ("GET", "/search/", Some("route:GET /search")),
        ("GET", "//search", Some("route:GET /search")),
        ("GET", "/random1", Some("route:GET *")),
        ("RANDOM1", "/search", Some("route:OTHER /search")),
    ] {
        let response = app.send(Request::new(method, path)).await;
        if let Some(subject) = subject {
            assert_eq!(response.json()["subjects"]["r"], subject, "{path}");
        }
    }
    assert_eq!(app.seen(get("/search")).await["used"]["r"], 4);
}

#[tokio::test]
async fn a_parameter_comes_from_the_pattern_that_has_it() {
    let app = Stage::memory()
        .app(
            "rules: [{name: r, match: ['*', '/to/{peer}'], key: 'param:peer', on_missing: ip, limit: 9/minute}]",
        )
        .await;
    assert_eq!(app.subject(get("/to/bob")).await, "param:peer=bob");
    assert_eq!(app.subject(get("/to/bob/")).await, "param:peer=bob");
    assert_eq!(app.subject(get("/other")).await, ANONYMOUS);
}

#[tokio::test]
async fn an_attached_rule_reads_the_parameter_that_its_handler_gets() {
    let limiter = Stage::memory()
        .limiter("rules: [{name: r, key: 'param:id', on_missing: skip, limit: 9/minute}]")
        .await;
    let route = routing::get(echo).layer(limiter.rule("r").unwrap());
    let router = Router::new().nest("/orgs/{org}", Router::new().route("/users/{id}", route));
    let normalised = NormalizePathLayer::trim_trailing_slash().layer(router);
    let app = App::new(Router::new().fallback_service(normalised)).await;
    for path in ["/orgs/a/users/7", "//orgs/a/users/7", "/////orgs/b/users/%37/"] {
        assert_eq!(app.subject(get(path)).await, "param:id=7", "{path}");
    }
}

#[tokio::test]
async fn a_path_whose_spellings_name_different_values_is_refused() {
    let app = Stage::memory()
        .app("rules: {name: r, match: '/{org}/{*rest}', key: 'param:org', on_missing: skip, limit: 9/s}")
        .await;
    assert_eq!(app.subject(get("/acme/a/../b/")).await, "param:org=acme");
    assert_eq!(app.statuses(["//acme/a", "/fresh/../acme/a"].map(get)).await, [429, 429]);
}
