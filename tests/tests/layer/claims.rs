//! Reading the caller from claims, whoever verified them.

use axum::Router;
use axum::extract::Extension;
use serde::Serialize;
use serde_json::{Value, json};
use tower_weir::Policy;
use tower_weir::policy::{Identity, Jwt, Rule};
use weir_tests::Signer;

use crate::support::*;

/// One rule for each thing that claims can say. `bypassed` shows that the role `staff` was read.
fn reader(identity: &str) -> String {
    format!(
        "identity: {identity}
bypass: {{roles: staff}}
rules:
  - &rule {{name: user, match: '*', key: user, on_missing: skip, floor: true, limit: 99/minute}}
  - {{<<: *rule, name: client, key: client}}
  - {{<<: *rule, name: org, key: org}}
  - {{name: bypassed, match: '*', key: global, limit: 99/minute}}"
    )
}

/// The subjects, then the tier, then `staff` for one who is.
fn summary(seen: &Value) -> String {
    let subjects = ["user", "client", "org"].map(|rule| seen["subjects"][rule].as_str());
    let staff = seen["subjects"]["bypassed"].is_null().then_some("staff");
    let words = subjects.into_iter().chain([seen["tier"].as_str(), staff]);
    words.flatten().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn the_default_claims_are_read_and_wrongly_typed_ones_are_absent() {
    let app = Stage::memory().app(&reader("{}")).await;
    for (claims, expected) in [
        (
            json!({"sub": "a", "id": "b", "client_id": "c", "org_id": "d", "tier": " Gold", "roles": ["staff"]}),
            "user:a client:c org:d gold staff",
        ),
        (json!({"id": 42}), "user:42"),
        (json!({"sub": "", "id": "42", "roles": "staff"}), "user:42 staff"),
        (json!({"sub": null, "id": "b", "tier": ["gold", "basic"]}), "user:b gold"),
        (json!({"sub": {"a": 1}, "id": ["b"], "client_id": true, "org_id": [], "tier": {}}), ""),
        (json!({"roles": [["staff"], {"staff": true}, "staff member"]}), ""),
        (json!(["sub"]), ""),
        (json!(null), ""),
    ] {
        assert_eq!(summary(&app.seen(get("/").claims(claims.clone())).await), expected, "{claims}");
    }
}

#[tokio::test]
async fn tokens_are_read_as_keycloak_auth0_and_cognito_issue_them() {
    let keycloak = (
        "issuer: 'https://id.example/realms/shop', audience: api}, client: azp, \
         roles: [/resource_access/api/roles, /realm_access/roles], org: /organization/0",
        json!({
            "iss": "https://id.example/realms/shop", "aud": ["api", "account"], "typ": "Bearer",
            "sub": "f81d4fae-7dec-11d0-a765-00a0c91e6bf6", "azp": "web", "tier": "Plus",
            "realm_access": {"roles": ["offline_access", "staff"]}, "organization": ["acme"],
            "resource_access": {"account": {"roles": ["view-profile"]}},
        }),
        "user:f81d4fae-7dec-11d0-a765-00a0c91e6bf6 client:web org:acme plus staff",
    );
    let auth0 = (
        "issuer: 'https://tenant.example/', audience: 'https://api.example'}, client: azp, \
         tier: 'https://shop.example/plan', roles: 'https://shop.example/roles'",
        json!({
            "iss": "https://tenant.example/", "sub": "auth0|5f7c8ec7", "azp": "web", "org_id": "org_9",
            "aud": ["https://api.example", "https://tenant.example/userinfo"],
            "https://shop.example/plan": "gold", "https://shop.example/roles": ["staff"],
        }),
        "user:auth0%7C5f7c8ec7 client:web org:org_9 gold staff",
    );
    let cognito = (
        "issuer: 'https://idp.example/pool_1'}, tier: 'custom:tier', roles: 'cognito:groups'",
        json!({
            "iss": "https://idp.example/pool_1", "sub": "2b3c", "client_id": "1abc", "token_use": "access",
            "cognito:groups": ["staff"], "custom:tier": "basic",
        }),
        "user:2b3c client:1abc basic staff",
    );
    let (signer, dir) = (Signer::generate("RS256").with_kid("k1"), tempfile::tempdir().unwrap());
    let keys = dir.path().join("jwks.json");
    // Keycloak publishes its encryption key beside the one it signs with.
    let mut for_encryption = signer.jwk();
    (for_encryption["use"], for_encryption["alg"]) = ("enc".into(), "RSA-OAEP".into());
    std::fs::write(&keys, json!({"keys": [for_encryption, signer.jwk()]}).to_string()).unwrap();

    for (settings, claims, expected) in [keycloak, auth0, cognito] {
        let identity = format!("{{jwt: {{jwks_file: {keys:?}, {settings}}}");
        let app = Stage::memory().app(&reader(&identity)).await;
        assert_eq!(
            summary(&app.seen(get("/").bearer(signer.sign(claims.to_string()))).await),
            expected
        );
    }
}

#[tokio::test]
async fn an_auth_layers_own_type_serves_as_claims() {
    #[derive(Clone, Serialize)]
    struct Session {
        id: u64,
        plan: &'static str,
    }
    let builder = Stage::memory().builder(&policy(&reader("{tier: plan}"))).await;
    let limiter = builder.claims_from::<Session>().build().unwrap();
    let router = Router::new().fallback(echo).layer(limiter.layer());

    let signed_in =
        App::new(router.clone().layer(Extension(Session { id: 7, plan: "Gold" }))).await;
    assert_eq!(summary(&signed_in.seen(get("/")).await), "user:7 gold");
    assert_eq!(summary(&signed_in.seen(get("/").user("alice")).await), "user:alice");
    assert_eq!(summary(&App::new(router).await.seen(get("/")).await), "");
}

#[tokio::test]
async fn a_token_is_read_only_where_the_policy_verifies_it_and_no_claims_came_first() {
    let token = Signer::hs256(Signer::SECRET).sign(r#"{"sub": "holder"}"#);
    for (identity, alone) in [
        (Identity::new(), ANONYMOUS),
        (Identity::new().jwt(Jwt::secret(Signer::SECRET)), "user:holder"),
    ] {
        let rule = Rule::new("all").matches("*").limit("9/minute");
        let policy = Policy::builder().identity(identity).rule(rule).build().unwrap();
        let app = App::behind(&Stage::memory().builder(&policy).await.build().unwrap()).await;
        assert_eq!(app.subject(get("/").bearer(&token)).await, alone);
        assert_eq!(app.subject(get("/").bearer(&token).user("session")).await, "user:session");
    }
}

#[tokio::test]
async fn of_a_list_of_tiers_each_rule_takes_the_first_that_it_has() {
    let yaml = "identity: {tier: groups}
default_tier: basic
rules:
  - {name: a, match: /a, tiers: {basic: 9/s, premium: 9/s, staff: 9/s}}
  - {name: b, match: /b, tiers: {basic: 9/s, staff: 9/s}}";
    let app = Stage::memory().app(yaml).await;
    for (groups, path, tier) in [
        (json!(["everyone", "Premium"]), "/a", "premium"),
        (json!(["everyone", "staff", "premium"]), "/a", "staff"),
        (json!(["premium", "staff"]), "/b", "staff"),
        (json!(["everyone", "premium"]), "/b", "basic"),
    ] {
        assert_eq!(app.seen(get(path).claims(json!({"groups": groups}))).await["tier"], tier);
    }
}

#[tokio::test]
async fn only_scope_and_scp_are_split_at_spaces() {
    for (name, claims, expected) in [
        ("scope", json!({"scope": "read staff"}), "staff"),
        ("scp", json!({"scp": " staff  read"}), "staff"),
        ("scp", json!({"scp": ["read", "staff"]}), "staff"),
        ("/access/scope", json!({"access": {"scope": "read staff"}}), "staff"),
        ("scope", json!({"scope": "read staffer"}), ""),
        ("groups", json!({"groups": "former staff"}), ""),
    ] {
        let app = Stage::memory().app(&reader(&format!("{{roles: {name}}}"))).await;
        assert_eq!(summary(&app.seen(get("/").claims(claims.clone())).await), expected, "{claims}");
    }
}

#[tokio::test]
async fn a_type_of_any_shape_is_read_as_its_json_would_be() {
    #[derive(Clone, Serialize)]
    #[serde(rename_all = "lowercase")]
    enum Kind {
        Gold,
        Team(u8),
        Pair(char, f32),
        Named { flag: bool },
    }
    #[derive(Clone, Serialize)]
    struct Wrapped(Option<u64>);
    #[derive(Clone, Serialize)]
    struct Odd {
        sub: Wrapped,
        tier: Kind,
        kinds: (Kind, Kind, Kind),
        by_number: std::collections::BTreeMap<i16, &'static str>,
        raw: Box<serde_json::value::RawValue>,
        #[serde(flatten)]
        rest: Value,
    }
    let odd = Odd {
        sub: Wrapped(Some(u64::MAX)),
        tier: Kind::Gold,
        kinds: (Kind::Team(7), Kind::Pair('é', 0.1), Kind::Named { flag: false }),
        by_number: [(-3, "minus")].into(),
        raw: serde_json::value::to_raw_value(&json!({"a": [1.5]})).unwrap(),
        rest: json!({"a.b": "whole", "a": {"b": "nested", "c/d": "escaped"}, "list": ["x"]}),
    };
    let claims = [
        ("sub", "18446744073709551615"),
        ("/kinds/0/team", "7"),
        ("/kinds/1/pair/0", "%C3%A9"),
        ("/kinds/1/pair/1", "0.10000000149011612"),
        ("/kinds/2/named/flag", "false"),
        ("by_number.-3", "minus"),
        ("/raw/a/0", "1.5"),
        ("a.b", "whole"),
        ("/a/c~1d", "escaped"),
    ];
    let rule = |(n, name)| {
        format!("- {{name: r{n}, match: '*', key: 'claim:{name}', on_missing: skip, limit: 9/s}}\n")
    };
    let names = claims.iter().map(|(name, _)| *name).chain(["list", "kinds"]);
    let yaml = format!("rules:\n{}", String::from_iter(names.enumerate().map(rule)));
    let limiter =
        Stage::memory().builder(&policy(&yaml)).await.claims_from::<Odd>().build().unwrap();
    let router = Router::new().fallback(echo).layer(limiter.layer());
    let app = App::new(router.layer(Extension(odd.clone()))).await;

    let subject = |(n, (name, value)): (usize, (&str, &str))| {
        (format!("r{n}"), json!(format!("claim:{name}={value}")))
    };
    let expected = Value::Object(claims.into_iter().enumerate().map(subject).collect());
    let as_json = tower_weir::Claims::new(serde_json::to_value(odd).unwrap());
    let router = Router::new().fallback(echo).layer(limiter.layer()).layer(Extension(as_json));
    for seen in [app.seen(get("/")).await, App::new(router).await.seen(get("/")).await] {
        assert_eq!((&seen["subjects"], &seen["tier"]), (&expected, &json!("gold")));
    }
}
