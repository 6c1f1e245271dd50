//! The manual's recipes for issuers, run as they are written, on tokens of each issuer's shape.

use axum::Router;
use serde_json::{Value, json};
use weir_tests::{Server, Signer, serve};

use crate::support::*;

const MANUAL: &str = include_str!("../../../docs/identity.md");

/// An app under one recipe, with a key server of the test's own in the place of the issuer's.
struct Recipe {
    app: App,
    signer: Signer,
    /// The claims that every token of this issuer has.
    usual: Value,
    _keys: Server,
}

impl Recipe {
    async fn of(issuer: &str, usual: Value) -> Self {
        let signer = Signer::generate("RS256").with_kid("k1");
        let document = match issuer {
            "Firebase" => json!({"k1": signer.certificate(&signer)}).to_string(),
            _ => json!({"keys": [signer.jwk()]}).to_string(),
        };
        let keys = serve(Router::new().fallback(move || async move { document })).await;

        let section = MANUAL.split_once(&format!("### {issuer}\n\n```yaml\n")).unwrap().1;
        let yaml = section.split_once("```").unwrap().0;
        let (before, url) = yaml.split_once("jwks_url: https://").unwrap();
        let yaml =
            format!("bypass: {{roles: staff}}\n{before}jwks_url: http://{}/{url}", keys.addr());
        Self { app: Stage::memory().app(&yaml).await, signer, usual, _keys: keys }
    }

    /// The subjects of a token with these further claims, and then its tightest limit.
    async fn gives(&self, more: Value) -> String {
        let mut claims = self.usual.clone();
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let response = self.app.send(get("/").bearer(self.signer.sign(claims.to_string()))).await;
        assert_eq!(response.status, 200, "{}", response.text());
        let subjects = &response.json()["subjects"];
        let subjects = ["api", "team"].into_iter().filter_map(|rule| subjects[rule].as_str());
        let limit = response.header("x-ratelimit-limit").unwrap_or("bypassed");
        subjects.chain([limit]).collect::<Vec<_>>().join(" ")
    }
}

#[tokio::test]
async fn auth0_reads_the_namespaced_claims() {
    let usual = json!({
        "iss": "https://shop.eu.auth0.com/", "sub": "auth0|5f7c", "azp": "web",
        "aud": ["https://api.shop.example", "https://shop.eu.auth0.com/userinfo"],
    });
    let recipe = Recipe::of("Auth0", usual).await;
    let plan = json!({"https://shop.example/plan": "premium"});
    assert_eq!(recipe.gives(plan).await, "user:auth0%7C5f7c 600");
    assert_eq!(recipe.gives(json!({"https://shop.example/roles": ["staff"]})).await, "bypassed");
    let written =
        json!({"user_metadata": {"plan": "premium"}, "tier": "premium", "roles": "staff"});
    assert_eq!(recipe.gives(written).await, "user:auth0%7C5f7c 60");
}

#[tokio::test]
async fn clerk_reads_the_plan_and_the_organisation_but_not_its_roles() {
    let usual = json!({"iss": "https://clerk.shop.example", "sub": "user_2a", "v": 2});
    let recipe = Recipe::of("Clerk", usual).await;
    assert_eq!(recipe.gives(json!({"pla": "u:premium"})).await, "user:user_2a 600");
    let member = json!({"pla": "o:premium", "o": {"id": "org_9", "slg": "acme", "rol": "staff"}});
    assert_eq!(recipe.gives(member).await, "user:user_2a org:org_9 600");
    assert_eq!(recipe.gives(json!({"org_id": "org_9"})).await, "user:user_2a org:org_9 60");
    let written = json!({"pla": "u:free_user", "unsafe_metadata": {"tier": "u:premium"}});
    assert_eq!(recipe.gives(written).await, "user:user_2a 60");
}

async fn cognito() -> Recipe {
    let issuer = "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_AbCdEfGhI";
    let usual = json!({"iss": issuer, "sub": "2b3c", "client_id": "1abc", "token_use": "access"});
    Recipe::of("Cognito", usual).await
}

#[tokio::test]
async fn cognito_reads_groups_and_no_attribute() {
    let recipe = cognito().await;
    assert_eq!(recipe.gives(json!({"cognito:groups": ["premium"]})).await, "user:2b3c 600");
    assert_eq!(recipe.gives(json!({"cognito:groups": ["a", "staff"]})).await, "bypassed");
    let written = json!({"custom:tier": "premium", "custom:roles": "staff"});
    assert_eq!(recipe.gives(written).await, "user:2b3c 60");
}

#[tokio::test]
async fn firebase_believes_no_other_project_that_the_same_keys_sign_for() {
    let issuer = "https://securetoken.google.com/shop-1234";
    let recipe =
        Recipe::of("Firebase", json!({"iss": issuer, "aud": "shop-1234", "sub": "u1"})).await;
    assert_eq!(recipe.gives(json!({"tier": "premium"})).await, "user:u1 600");
    assert_eq!(recipe.gives(json!({"name": "premium"})).await, "user:u1 60");
    let strangers = json!({
        "iss": "https://securetoken.google.com/other", "aud": "other", "tier": "premium", "roles": "staff",
    });
    assert_eq!(recipe.gives(strangers).await, format!("{ANONYMOUS} 60"));
}

async fn keycloak() -> Recipe {
    let issuer = "https://id.shop.example/realms/shop";
    let usual = json!({"iss": issuer, "aud": ["api", "account"], "sub": "f81d", "azp": "web"});
    Recipe::of("Keycloak", usual).await
}

#[tokio::test]
async fn keycloak_reads_realm_roles_and_no_attribute() {
    let recipe = keycloak().await;
    assert_eq!(
        recipe.gives(json!({"realm_access": {"roles": ["premium"]}})).await,
        "user:f81d 600"
    );
    assert_eq!(recipe.gives(json!({"realm_access": {"roles": ["a", "staff"]}})).await, "bypassed");
    assert_eq!(recipe.gives(json!({"tier": "premium", "roles": "staff"})).await, "user:f81d 60");
}

#[tokio::test]
async fn a_tier_is_found_behind_the_groups_and_roles_that_an_issuer_adds_itself() {
    let groups = json!({"cognito:groups": ["eu-west-1_AbCdEfGhI_Google", "premium"]});
    assert_eq!(cognito().await.gives(groups).await, "user:2b3c 600");
    let roles = json!({"realm_access": {"roles": ["offline_access", "premium"]}});
    assert_eq!(keycloak().await.gives(roles).await, "user:f81d 600");
}
