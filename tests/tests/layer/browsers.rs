//! Cookies as key parts, and tokens from elsewhere than `Authorization`.

use tower_weir::policy::{Identity, Jwt};
use weir_tests::Signer;

use crate::support::*;

on_both_stores!(a_cookie_is_one_counter_on_any_line_and_in_any_spelling);

async fn a_cookie_is_one_counter_on_any_line_and_in_any_spelling(stage: &Stage) {
    let yaml =
        "rules: [{name: r, match: '*', key: 'cookie:session', on_missing: skip, limit: 99/s}]";
    let app = stage.app(yaml).await;
    let with = |lines: &[&[u8]]| lines.iter().fold(get("/"), |it, line| it.header("Cookie", line));
    for lines in [
        &[&b"session=a/b=="[..]][..],
        &[b"theme=\xff; Session=other;session = a%2Fb%3d=; flag"],
        &[b"theme=dark", b"%73ession=\"a/b==\"", b"session=a/b=="],
    ] {
        assert_eq!(app.subject(with(lines)).await, hashed("cookie:session", "a/b=="));
    }
    let two_values = [with(&[b"session=a; session=b"]), with(&[b"session=", b"%73ession=b"])];
    assert_eq!(app.statuses(two_values).await, [429, 429]);
    assert_eq!(app.seen(with(&[b"my_session=a"])).await["subjects"], serde_json::json!({}));
}

async fn app_reading(places: &[&str]) -> App {
    let mut jwt = Jwt::secret(Signer::SECRET);
    if !places.is_empty() {
        jwt = jwt.read_from(places.iter().map(|place| place.parse().unwrap()));
    }
    let policy = policy("rules: [{name: r, match: '*', limit: 99/s}]").to_builder();
    let policy = policy.identity(Identity::new().jwt(jwt)).build().unwrap();
    App::behind(&Stage::memory().builder(&policy).await.build().unwrap()).await
}

fn token(user: &str) -> String {
    Signer::hs256(Signer::SECRET).sign(format!(r#"{{"sub": "{user}"}}"#))
}

#[tokio::test]
async fn the_first_token_that_verifies_counts_wherever_the_policy_looks() {
    let app = app_reading(&["header:authorization", "cookie:session", "header:x-jwt"]).await;
    let (ann, bob) = (token("ann"), token("bob"));
    let cookie = |token: &str| get("/").header("Cookie", format!("a=b; session={token}"));
    for (request, subject) in [
        (cookie(&ann), "user:ann"),
        (cookie(&format!("\"Bearer%20{ann}\"")), "user:ann"),
        (cookie(&ann).bearer(&bob), "user:bob"),
        (cookie(&ann).bearer("worthless"), "user:ann"),
        (get("/").header("X-Jwt", &ann), "user:ann"),
        (get("/").header("X-Jwt", format!("bearer {ann}")), "user:ann"),
        (get("/").header("Authorization", format!("DPoP {ann}")), "user:ann"),
        (get("/").header("Authorization", &ann), ANONYMOUS),
    ] {
        assert_eq!(app.subject(request).await, subject);
    }
    assert_eq!(app.status(cookie(&ann).header("Cookie", format!("session={bob}"))).await, 429);
    assert_eq!(app_reading(&[]).await.subject(cookie(&ann)).await, ANONYMOUS);
}

#[test]
fn the_file_says_where_to_look_and_refuses_other_places() {
    let yaml = |from| {
        format!(
            "identity: {{jwt: {{secret_env: S, from: {from}}}}}\nrules: [{{name: r, limit: 1/s}}]"
        )
    };
    let places = ["header:authorization", "cookie:session"].map(|place| place.parse().unwrap());
    let identity = Identity::new().jwt(Jwt::secret_env("S").read_from(places));
    let from_file = policy(&yaml("[header:authorization, cookie:session]"));
    assert_eq!(from_file.to_builder().identity(identity).build().unwrap(), from_file);
    let error = tower_weir::Policy::from_yaml(&yaml("query:token")).unwrap_err();
    assert_eq!(error.field(), Some("identity.jwt.from"));
    assert!(error.message().contains("`header:NAME` or `cookie:NAME`"));
}
