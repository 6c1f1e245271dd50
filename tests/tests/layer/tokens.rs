//! Bearer tokens that the limiter verifies itself.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tower_weir::policy::{Identity, Jwt, Rule};
use tower_weir::{Limiter, Policy};
use weir_tests::{Logs, Signer, count_status, unsigned_token};

use crate::support::*;

on_both_stores!(
    a_forged_token_is_anonymous_and_leaves_its_victim_alone,
    random_bearer_values_share_the_counter_of_their_address,
    two_tokens_of_one_user_share_a_counter,
);

pub(crate) fn verifying(jwt: Jwt) -> Policy {
    let rule = Rule::new("all").matches("*").limit("9999/minute");
    Policy::builder().identity(Identity::new().jwt(jwt)).rule(rule).build().unwrap()
}

pub(crate) async fn app_verifying(stage: &Stage, jwt: Jwt) -> App {
    App::behind(&stage.builder(&verifying(jwt)).await.build().unwrap()).await
}

/// The claims, with `sub` being alice.
pub(crate) fn alice(signer: &Signer, mut claims: Value) -> String {
    claims["sub"] = "alice".into();
    signer.sign(claims.to_string())
}

pub(crate) async fn is_alice(app: &App, token: &str) -> bool {
    let subject = app.subject(get("/").bearer(token)).await;
    assert!(subject == "user:alice" || subject == ANONYMOUS, "{subject}");
    subject == "user:alice"
}

async fn tiered(stage: &Stage) -> (App, Signer) {
    let policy =
        policy("rules: [{name: api, match: '*', limit: 3/minute, tiers: {top: 100/minute}}]");
    let policy = policy.to_builder().identity(Identity::new().jwt(Jwt::secret(Signer::SECRET)));
    let limiter = stage.builder(&policy.build().unwrap()).await.build().unwrap();
    (App::behind(&limiter).await, Signer::hs256(Signer::SECRET))
}

async fn a_forged_token_is_anonymous_and_leaves_its_victim_alone(stage: &Stage) {
    let (app, signer) = tiered(stage).await;
    let forgeries = [
        alice(&Signer::hs256("another secret, of thirty-two bytes"), json!({"tier": "top"})),
        alice(&signer, json!({"tier": "top", "exp": stage.now()})),
        unsigned_token(&json!({"sub": "alice", "tier": "top"})),
    ];
    for (used, token) in (1..).zip(&forgeries) {
        let anonymous =
            json!({"subjects": {"api": ANONYMOUS}, "used": {"api": used}, "tier": null});
        assert_eq!(app.seen(get("/").bearer(token)).await, anonymous);
    }
    assert_eq!(app.status(get("/").bearer(&forgeries[0])).await, 429);
    let real = app.seen(get("/").bearer(alice(&signer, json!({"tier": "top"})))).await;
    assert_eq!(real, json!({"subjects": {"api": "user:alice"}, "used": {"api": 1}, "tier": "top"}));
}

async fn random_bearer_values_share_the_counter_of_their_address(stage: &Stage) {
    let (app, mut random) = (tiered(stage).await.0, fastrand::Rng::with_seed(2));
    let responses =
        app.client.flood(100, 8, |_| get("/").bearer(random.u128(..).to_string())).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (3, 97));
}

async fn two_tokens_of_one_user_share_a_counter(stage: &Stage) {
    let (app, signer) = tiered(stage).await;
    let request = |n| {
        get("/").bearer(alice(&signer, json!({"jti": n % 2}))).forwarded_for(format!("192.0.2.{n}"))
    };
    assert_eq!(app.statuses((0..5).map(request)).await, [200, 200, 200, 429, 429]);
}

#[tokio::test]
async fn every_kind_of_key_verifies_its_own_tokens_from_pem_and_jwks() {
    let (stage, dir) = (Stage::memory(), tempfile::tempdir().unwrap());
    let (pem, jwks) = (dir.path().join("key.pem"), dir.path().join("jwks.json"));
    let algorithms =
        ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];
    let signers = algorithms.map(Signer::generate);
    for (own, signer) in signers.iter().enumerate() {
        std::fs::write(&pem, format!("\u{feff}{}", signer.public_pem().replace('\n', "\r\n")))
            .unwrap();
        std::fs::write(&jwks, json!({"keys": [signer.jwk()]}).to_string()).unwrap();
        for jwt in [Jwt::public_key_file(&pem), Jwt::jwks_file(&jwks)] {
            let app = app_verifying(&stage, jwt.clone()).await;
            for (other, signer) in signers.iter().enumerate() {
                let verified = is_alice(&app, &alice(signer, json!({}))).await;
                assert_eq!(
                    verified,
                    own == other,
                    "{} under {} {jwt:?}",
                    algorithms[other],
                    algorithms[own]
                );
            }
        }
    }
}

#[tokio::test]
async fn a_secret_verifies_its_own_tokens_under_each_hash() {
    let (stage, secret) = (Stage::memory(), Signer::SECRET.repeat(2));
    let app = app_verifying(&stage, Jwt::secret(secret.as_str())).await;
    for algorithm in ["HS256", "HS384", "HS512"] {
        let token = |secret: &str| alice(&Signer::hmac(algorithm, secret), json!({}));
        assert!(is_alice(&app, &token(&secret)).await, "{algorithm}");
        assert!(!is_alice(&app, &token(&secret.to_uppercase())).await, "{algorithm}");
    }
}

/// Whether each of the last two signers is believed, when all are in one key set.
async fn last_two_verify(signers: &[Signer]) -> [bool; 2] {
    let (stage, file) = (Stage::memory(), tempfile::NamedTempFile::new().unwrap());
    let keys: Vec<_> = signers.iter().map(Signer::jwk).collect();
    std::fs::write(&file, json!({"keys": keys}).to_string()).unwrap();
    let app = app_verifying(&stage, Jwt::jwks_file(file.path())).await;
    let [a, b] = signers.last_chunk().unwrap().each_ref().map(|signer| alice(signer, json!({})));
    [is_alice(&app, &a).await, is_alice(&app, &b).await]
}

#[tokio::test]
async fn keys_after_the_256th_are_ignored_with_a_warning() {
    let named = |n: u32| Signer::generate("EdDSA").with_kid(&n.to_string());
    let (signers, logs) = ((0..257).map(named).collect::<Vec<_>>(), Logs::capture());
    assert_eq!(last_two_verify(&signers[..256]).await, [true, true]);
    assert_eq!(logs.lines_with("JWKS").len(), 0);
    assert_eq!(last_two_verify(&signers).await, [true, false]);
    let [line] = &logs.lines_with("over 256 signing keys")[..] else { panic!("not one line") };
    assert!(line.contains("WARN") && line.ends_with("ignored=1"), "{line}");
}

#[tokio::test]
async fn a_token_that_names_no_key_is_tried_against_eight() {
    assert_eq!(last_two_verify(&["EdDSA"; 9].map(Signer::generate)).await, [true, false]);
}

#[tokio::test]
async fn a_secret_comes_from_the_environment_and_a_key_file_from_beside_the_policy() {
    let (stage, dir) = (Stage::memory(), tempfile::tempdir().unwrap());
    // Cargo sets this one. A test cannot safely set its own.
    let secret = std::env::var("CARGO_PKG_DESCRIPTION").unwrap();
    let pair = Signer::generate("EdDSA");
    std::fs::write(dir.path().join("key.pem"), pair.public_pem()).unwrap();
    for (source, signer) in [
        ("secret_env: CARGO_PKG_DESCRIPTION", Signer::hs256(secret)),
        ("public_key_file: key.pem", pair),
    ] {
        let file = dir.path().join("limits.yml");
        let yaml =
            format!("identity: {{jwt: {{{source}}}}}\nrules: {{name: r, match: '*', limit: 9/s}}");
        std::fs::write(&file, yaml).unwrap();
        let limiter = stage.builder(&Policy::from_file(file).unwrap()).await.build().unwrap();
        assert!(
            is_alice(&App::behind(&limiter).await, &alice(&signer, json!({}))).await,
            "{source}"
        );
    }
}

#[tokio::test]
async fn keys_that_cannot_be_used_fail_the_build_with_the_fix() {
    let dir = tempfile::tempdir().unwrap();
    let file = |name: &str, content: &str| {
        std::fs::write(dir.path().join(name), content).unwrap();
        dir.path().join(name)
    };
    for (jwt, fix) in [
        (Jwt::secret(""), "the secret is empty"),
        (Jwt::secret_env("WEIR_TESTS_UNSET"), "set it to the signing secret"),
        (Jwt::public_key_file(dir.path().join("absent")), "check the path"),
        (Jwt::public_key_file(file("text", "hello")), "openssl pkey -pubout"),
        (
            Jwt::public_key_file(file("p521", &Signer::generate("ES512").public_pem())),
            "P-256, P-384",
        ),
        (Jwt::jwks_file(file("html", "<html>")), "it is not JSON"),
        (
            Jwt::jwks_file(file("oct", r#"{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}"#)),
            "signing key",
        ),
        (Jwt::jwks_file(file("huge", &" ".repeat(2 << 20))), "over 1 MiB"),
    ] {
        let error = Limiter::builder(verifying(jwt)).build().unwrap_err().to_string();
        assert!(error.starts_with("identity.jwt.") && error.contains(fix), "{error}");
    }
}

#[tokio::test]
async fn issuer_audience_and_times_must_be_there_right_and_rightly_typed() {
    let (stage, signer) = (Stage::memory(), Signer::hs256(Signer::SECRET));
    let jwt = Jwt::secret(Signer::SECRET).issuer("us").issuer("old").audience("shop");
    let (app, now) = (app_verifying(&stage, jwt).await, stage.now());
    for (claims, verified) in [
        (json!({"iss": "us", "aud": "shop"}), true),
        (json!({"iss": "old", "aud": ["other", "shop"]}), true),
        (json!({"aud": "shop"}), false),
        (json!({"iss": "us"}), false),
        (json!({"iss": "US", "aud": "shop"}), false),
        (json!({"iss": ["us"], "aud": "shop"}), false),
        (json!({"iss": "us", "aud": ["shops", ["shop"]]}), false),
        (json!({"iss": "us", "aud": "shop", "exp": now + 1, "nbf": now + 5}), true),
        (json!({"iss": "us", "aud": "shop", "exp": now as f64 + 0.5}), true),
        (json!({"iss": "us", "aud": "shop", "exp": now}), false),
        (json!({"iss": "us", "aud": "shop", "exp": -1}), false),
        (json!({"iss": "us", "aud": "shop", "nbf": now + 6}), false),
        (json!({"iss": "us", "aud": "shop", "exp": (now + 60).to_string()}), false),
        (json!({"iss": "us", "aud": "shop", "exp": null}), false),
        (json!({"iss": "us", "aud": "shop", "nbf": "0"}), false),
    ] {
        assert_eq!(is_alice(&app, &alice(&signer, claims.clone())).await, verified, "{claims}");
    }
}

#[tokio::test]
async fn a_remembered_token_counts_only_between_its_times() {
    for (leeway, first, last) in [(0, 95, 199), (60, 40, 259)] {
        let stage = Stage::memory();
        let jwt = Jwt::secret(Signer::SECRET).leeway(std::time::Duration::from_secs(leeway));
        let (app, start) = (app_verifying(&stage, jwt).await, stage.now());
        let token =
            alice(&Signer::hs256(Signer::SECRET), json!({"nbf": start + 100, "exp": start + 200}));
        for (at, verified) in [(first - 1, false), (first, true), (last, true), (last + 1, false)] {
            stage.wait(start + at - stage.now());
            assert_eq!(is_alice(&app, &token).await, verified, "at {at} with leeway {leeway}");
        }
    }
}

#[tokio::test]
async fn a_reload_with_another_secret_forgets_the_tokens_of_the_old_one() {
    let limiter = Limiter::builder(verifying(Jwt::secret(Signer::SECRET))).build().unwrap();
    let (app, token) =
        (App::behind(&limiter).await, alice(&Signer::hs256(Signer::SECRET), json!({})));
    assert!(is_alice(&app, &token).await);
    limiter.reload(verifying(Jwt::secret("the next secret"))).unwrap();
    assert!(!is_alice(&app, &token).await);
}

#[tokio::test]
async fn the_token_does_not_choose_the_algorithm_or_the_key() {
    let (signer, dir) = (Signer::generate("RS256"), tempfile::tempdir().unwrap());
    let (pem, jwks) = (dir.path().join("key.pem"), dir.path().join("jwks.json"));
    std::fs::write(&pem, signer.public_pem()).unwrap();
    let published_secret = json!({"kty": "oct", "k": URL_SAFE_NO_PAD.encode(Signer::SECRET)});
    std::fs::write(&jwks, json!({"keys": [signer.jwk(), published_secret]}).to_string()).unwrap();

    let real = alice(&signer, json!({}));
    let (payload, signature) = real.split_once('.').unwrap().1.split_once('.').unwrap();
    let relabelled = |algorithm: &str, signature: &str| {
        format!(
            "{}.{payload}.{signature}",
            URL_SAFE_NO_PAD.encode(json!({"alg": algorithm}).to_string())
        )
    };
    let modulus = URL_SAFE_NO_PAD.decode(signer.jwk()["n"].as_str().unwrap()).unwrap();
    let forgeries = [
        alice(&Signer::hs256(signer.public_pem()), json!({})),
        alice(&Signer::hs256(modulus), json!({})),
        alice(&Signer::hs256(Signer::SECRET), json!({})),
        relabelled("none", ""),
        relabelled("nOnE", signature),
        relabelled("RS256", ""),
        relabelled("PS256", signature),
    ];
    for jwt in [Jwt::public_key_file(&pem), Jwt::jwks_file(&jwks)] {
        let app = app_verifying(&Stage::memory(), jwt).await;
        assert!(is_alice(&app, &real).await);
        for forgery in &forgeries {
            assert!(!is_alice(&app, forgery).await, "{forgery}");
        }
    }
}

/// An app that accepts a spelling which the limiter does not would serve its user on the
/// counter of an address.
#[tokio::test]
async fn the_scheme_is_read_in_any_letter_case_and_spacing() {
    let app = app_verifying(&Stage::memory(), Jwt::secret(Signer::SECRET)).await;
    let token = alice(&Signer::hs256(Signer::SECRET), json!({}));
    for (scheme, subject) in [
        ("bearer ", "user:alice"),
        ("BEARER   ", "user:alice"),
        ("Bearer\t", "user:alice"),
        ("Bearer", ANONYMOUS),
        ("Basic ", ANONYMOUS),
    ] {
        let request = get("/").header("Authorization", format!("{scheme}{token}"));
        assert_eq!(app.subject(request.bearer("second")).await, subject, "{scheme:?}");
    }
}

#[tokio::test]
async fn damaged_tokens_give_no_identity_and_no_error() {
    let app = app_verifying(&Stage::memory(), Jwt::secret(Signer::SECRET)).await;
    let (signer, mut random) = (Signer::hs256(Signer::SECRET), fastrand::Rng::with_seed(3));
    let real = alice(&signer, json!({}));
    assert!(is_alice(&app, &real).await);

    let deep = format!(r#"{{"sub": "alice", "a": {}}}"#, "[".repeat(5_000));
    let payloads = ["", "null", r#"["alice"]"#, r#"{"sub": "alice""#, &deep];
    let mut tokens: Vec<Vec<u8>> = payloads.map(|payload| signer.sign(payload).into()).into();
    tokens.extend(["", ".", "..", "...", "e30.e30."].map(Vec::from));
    for _ in 0..400 {
        let (mut token, at) = (Vec::from(real.as_str()), random.usize(..real.len()));
        let byte = [b'.', b'=', 0xff, random.u8(b'!'..=b'~')][random.usize(..4)];
        match random.u8(..4) {
            0 => token.truncate(at),
            1 => token.insert(at, byte),
            2 if token[at] != byte => token[at] = byte,
            _ => _ = token.remove(at),
        }
        tokens.push(token);
    }
    for token in tokens {
        let request = get("/").header("Authorization", [b"Bearer ", &token[..]].concat());
        assert_eq!(app.subject(request).await, ANONYMOUS, "{}", token.escape_ascii());
    }
}

#[tokio::test]
async fn secrets_reach_no_log_error_or_debug_output() {
    let logs = Logs::capture_at(tracing::Level::TRACE);
    let policy = policy(
        "rules: [{name: r, match: '*', key: [user, 'header:x-key', 'query:key'], limit: 1/s}]",
    );
    let policy = policy.to_builder().identity(Identity::new().jwt(Jwt::secret(Signer::SECRET)));
    let mut shown = format!("{policy:?}");
    let builder = Stage::memory().builder(&policy.build().unwrap()).await;
    shown += &format!("{builder:?}");
    let limiter = builder.build().unwrap();
    let token = alice(&Signer::hs256(Signer::SECRET), json!({"email": "hunter2@mail.example"}));

    let request = get("/?key=hunter2").header("x-key", "hunter2").bearer(&token);
    let app = App::behind(&limiter).await;
    assert_eq!(app.status(request.clone()).await, 200);
    shown += &format!("{:?}", app.send(request).await);
    assert!(limiter.flush().await);
    assert_eq!(logs.lines_with("RATE_LIMIT_DENIED").len(), 1);

    let request = http::Request::get("/?key=hunter2").header("x-key", "hunter2");
    let request = request.header("authorization", format!("Bearer {token}")).body(()).unwrap();
    let head = tower_weir::RequestHead::from(&request);
    shown +=
        &format!("{limiter:?} {:?} {head:?} {:?}", limiter.layer(), limiter.explain(head).await);
    for source in [
        "secret: hunter2",
        "secret_env: hunter2!",
        "secret_env: hunter2",
        "jwks_url: 'ftp://me:hunter2@127.0.0.1'",
        "jwks_url: 'https://me:hunter2@[broken'",
    ] {
        let yaml = format!("identity: {{jwt: {{{source}}}}}\nrules: {{name: r, limit: 1/s}}");
        let built = Policy::from_yaml(&yaml).and_then(|policy| Limiter::builder(policy).build());
        shown += &format!("{:?}", built.unwrap_err());
    }

    shown += &logs.text();
    let as_bytes = format!("{:?}", Signer::SECRET.as_bytes());
    for secret in ["hunter2", Signer::SECRET, &as_bytes, token.rsplit('.').next().unwrap()] {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }
}
