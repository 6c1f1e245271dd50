//! `weir schema`, judged by an independent validator.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};
use tower_weir::Policy;
use weir_tests::{Redis, Request, Weir};

use crate::support::{Folder, audit_events, repository, take_place_if};

fn schema(of: &str) -> Value {
    Folder::new().run(&format!("schema {of}")).json()
}

pub(crate) fn validator(of: &str) -> impl Fn(&Value) -> Result<(), String> {
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.enable_format_assertions();
    compiler.add_resource("schema.json", schema(of)).unwrap();
    let index = compiler.compile("schema.json", &mut schemas).unwrap();
    move |value| schemas.validate(value, index).map_err(|error| format!("{value}: {error:#}"))
}

fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(text).unwrap()
}

const FULL: &str = r#"
version: 1
namespace: shop
client_ip: {header: forwarded, trusted_proxies: [10.0.0.0/8], hops: 1, ipv4_prefix: 32, ipv6_prefix: 56}
identity:
  jwt: {secret_env: JWT_SECRET, issuer: "https://auth.example.com", audience: [shop], leeway: 30s}
  user: [sub, id]
  tier: tier
default_tier: basic
bypass: {roles: [staff], users: [42], ips: 192.0.2.1, internal_roles: [backfill]}
response: {body: contract, headers: []}
on_store_error: deny
store_timeout: 250ms
rules:
  - name: login
    match: [POST /api/auth/login, "/files/{*rest}", "GET *", /, "/v1/{name}:run"]
    except: /health
    key: [ip, "header:x-api-key"]
    on_missing: ip
    limit: [5 per 15 minutes, 600 rpm, 50k/day, 1_000/Month]
    cost: 2
    refund_on: 422
    reset_on: [2xx]
    ban: {after: 10, within: 1m, for: 1h}
    floor: true
    lease: false
    near_limit: 20%
    message: {en: "Wait {retry_after}s", de: Bitte warten}
    audit: {event: LOGIN_DENIED, wait: true}
  - name: classify
    algorithm: sliding
    cost: {estimate: 5}
    max_wait: 2s
    tiers:
      basic: [60/minute, 3 in flight]
      premium: [1200/minute, {limit: 50/second, algorithm: token-bucket, burst: 100}]
      partner: unlimited
"#;

#[test]
fn real_policies_are_valid() {
    let examples = fs::read_dir(repository().join("examples")).unwrap();
    let mut policies: Vec<_> = examples
        .filter_map(|entry| fs::read_to_string(entry.unwrap().path().join("limits.yml")).ok())
        .collect();
    assert!(!policies.is_empty());
    policies.extend([FULL, include_str!("../../src/sandbox/sample.yml")].map(str::to_owned));
    let (own, any) = (validator("policy"), validator(""));
    for policy in policies {
        Policy::from_yaml(&policy).unwrap();
        own(&yaml(&policy)).and(any(&yaml(&policy))).unwrap();
    }
}

#[test]
fn the_schema_and_the_loader_refuse_the_same_mistakes() {
    let (own, any) = (validator("policy"), validator(""));
    for (right, wrong) in [
        ("version: 1", "version: 2"),
        ("namespace:", "name_space:"),
        ("hops: 1", "hops: 0"),
        ("250ms", "250"),
        ("issuer:", "jwks_url:"),
        ("/health", "/users/:id"),
        ("/health", "/api/*"),
        ("/health", "health"),
        ("header:x-api-key", "session:id"),
        ("600 rpm", "600"),
        ("50k/day", "'50,000/day'"),
        ("422", "42"),
        (", for: 1h", ""),
        ("sliding", "leaky"),
        ("- name: classify\n   ", "-"),
        ("name: login", "name: log in"),
    ] {
        let policy = FULL.replace(right, wrong);
        assert!(Policy::from_yaml(&policy).is_err(), "the loader takes {wrong}");
        assert!(own(&yaml(&policy)).is_err() && any(&yaml(&policy)).is_err(), "{wrong} is valid");
    }
}

#[test]
fn the_schema_has_exactly_the_fields_that_the_loader_knows() {
    let schema = schema("policy");
    for (holder, place) in [
        ("", ""),
        ("/client_ip", "/properties/client_ip"),
        ("/identity", "/properties/identity"),
        ("/identity/jwt", "/properties/identity/properties/jwt"),
        ("/bypass", "/properties/bypass"),
        ("/response", "/properties/response"),
        ("/rules/0", "/$defs/rule"),
        ("/rules/0/ban", "/$defs/rule/properties/ban"),
        ("/rules/0/audit", "/$defs/rule/properties/audit"),
        ("/rules/1/tiers/premium/1", "/$defs/limit/anyOf/3"),
    ] {
        // The loader lists its fields when it meets one that is like none of them.
        let mut policy = yaml(FULL);
        policy.pointer_mut(holder).unwrap()["zzzzzzzzzzzz"] = json!(1);
        let error = Policy::from_yaml(&policy.to_string()).unwrap_err();
        let known: BTreeSet<_> =
            error.message().split_once("one of ").unwrap().1.split(", ").collect();
        let listed = schema.pointer(place).unwrap()["properties"].as_object().unwrap();
        assert_eq!(listed.keys().map(String::as_str).collect::<BTreeSet<_>>(), known);
    }
}

/// Every copy of `value` with one field, at any depth, taken out or made a list of lists.
fn spoilt(value: &Value) -> Vec<Value> {
    let mut copies = Vec::new();
    for (name, field) in value.as_object().into_iter().flatten() {
        let mut without = value.clone();
        without.as_object_mut().unwrap().remove(name);
        for wrong in spoilt(field).into_iter().chain([json!([[]])]) {
            copies.push(without.clone());
            copies.last_mut().unwrap()[name] = wrong;
        }
        copies.push(without);
    }
    copies
}

#[tokio::test]
async fn every_real_body_and_event_is_valid_and_no_spoilt_one_is() {
    let formats = ["contract", "envelope", "flat", "problem", "graphql"];
    let refusals = [
        ("over", "limit: 1/15m, ban: {after: 2, within: 1h, for: 1h}"),
        ("never", "limit: 0/day"),
        ("busy", "limit: 1 in flight"),
        ("anonymous", "limit: 1/day, key: user"),
        ("outage", "limit: 9/day"),
    ];
    let mut policy = "store_timeout: 20s\nrules:\n".to_owned();
    for (body, (name, fields)) in formats.iter().flat_map(|body| refusals.map(|it| (body, it))) {
        policy +=
            &format!("- {{name: {body}.{name}, match: /{body}/{name}, body: {body}, {fields}}}\n");
    }
    let redis = Redis::start();
    let weir = Weir::builder().policy(policy).redis(redis.url());
    let weir = weir.args(["--audit-file", "audit"]).start();

    let mut bodies = Vec::new();
    for (name, _) in refusals {
        if name == "outage" {
            redis.kill();
        }
        for body in formats {
            let request = Request::get(format!("/{body}/{name}")).header("x-request-id", "7");
            let _place = take_place_if(name == "busy", &weir, &format!("/{body}/{name}")).await;
            let responses = weir.client().flood(4, 1, |_| request.clone()).await;
            bodies.extend(responses.iter().filter(|it| it.status != 200).map(|it| it.json()));
        }
    }
    assert_eq!(bodies.len(), 5 * 19);
    weir.terminate();
    let events = audit_events(&weir.dir().join("audit"));
    let reasons: BTreeSet<_> = events.iter().map(|it| it["reason"].as_str().unwrap()).collect();
    assert_eq!(
        reasons,
        ["banned", "identity_missing", "limit_exceeded", "store_unavailable"].into()
    );
    let (event, listed) = (events[0].as_object().unwrap(), &schema("audit")["properties"]);
    assert!(event.keys().eq(listed.as_object().unwrap().keys()));

    let any = validator("");
    for (validate, values) in [(validator("body"), bodies), (validator("audit"), events)] {
        for value in values {
            validate(&value).and(any(&value)).unwrap();
            spoilt(&value).iter().for_each(|copy| assert!(validate(copy).is_err(), "{copy}"));
        }
    }
}
