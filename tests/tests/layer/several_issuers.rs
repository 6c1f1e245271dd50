//! Issuers whose `sub` values can collide.

use serde_json::json;

use crate::support::*;

on_both_stores!(separate_issuers_have_separate_users_clients_and_organisations);

const RULES: &str = "
rules:
  - &rule {name: user, match: /, key: user, limit: 1/hour}
  - {<<: *rule, name: client, key: client}
  - {<<: *rule, name: org, key: org}
  - {<<: *rule, name: pair, match: '/to/{peer}', key: 'pair:peer'}";

fn of(issuer: &str, user: &str, path: &str) -> weir_tests::Request {
    get(path).claims(json!({"iss": issuer, "sub": user, "client_id": "c", "org_id": "o"}))
}

async fn separate_issuers_have_separate_users_clients_and_organisations(stage: &Stage) {
    let bypass = "bypass: {users: ['https://a.example#root']}";
    let app = stage.app(&format!("identity: {{separate_issuers: true}}\n{bypass}{RULES}")).await;
    let (a, b) = ("https://a.example", "https://b.example");
    assert_eq!(
        app.seen(of(a, "7", "/")).await["subjects"],
        json!({"user": "user:https://a.example%237", "client": "client:https://a.example%23c", "org": "org:https://a.example%23o"})
    );
    let requests = [of(b, "7", "/"), of(a, "7", "/"), of(a, "root", "/"), of(b, "root", "/")];
    assert_eq!(app.statuses(requests).await, [200, 429, 200, 429]);
    let pairs = [of(a, "7", "/to/8"), of(b, "8", "/to/7"), of(a, "8", "/to/007")];
    assert_eq!(app.statuses(pairs).await, [200, 200, 429]);
    // Neither name can be made to end where the other begins.
    assert_eq!(app.statuses([of("x#y", "z", "/to/1"), of("x", "y#z", "/to/1")]).await, [200, 200]);
}

#[tokio::test]
async fn unless_it_is_set_keys_have_no_issuer() {
    let app = Stage::memory().app(RULES).await;
    assert_eq!(app.seen(of("a", "7", "/")).await["subjects"]["user"], "user:7");
    assert_eq!(app.status(of("b", "7", "/")).await, 429);
}

#[test]
fn several_issuers_get_a_warning_until_the_policy_says_which_it_means() {
    for (issuers, setting, warnings) in [
        ("[a, b]", "", 1),
        ("[a]", "", 0),
        ("[a, b]", "separate_issuers: true", 0),
        ("[a, b]", "separate_issuers: false", 0),
    ] {
        let identity =
            format!("identity: {{jwt: {{secret_env: S, issuer: {issuers}}}, {setting}}}");
        let found = policy(&format!("{identity}{RULES}")).warnings();
        assert_eq!(
            found.iter().filter(|it| it.message().contains("separate_issuers")).count(),
            warnings
        );
    }
}
