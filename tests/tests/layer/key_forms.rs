//! Keys in the forms that issuers publish, whether or not the standards allow them.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tower_weir::Limiter;
use tower_weir::policy::Jwt;
use weir_tests::{Signer, program, run};

use crate::support::*;
use crate::tokens::{alice, app_verifying, is_alice, verifying};

const KINDS: [&str; 4] = ["RS256", "ES256", "ES384", "EdDSA"];

fn saved(content: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file
}

async fn believes(jwt: Jwt, signer: &Signer) -> bool {
    is_alice(&app_verifying(&Stage::memory(), jwt).await, &alice(signer, json!({}))).await
}

async fn set_believes(document: &Value, signer: &Signer) -> bool {
    let file = saved(document.to_string());
    believes(Jwt::jwks_file(file.path()), signer).await
}

fn refusal(jwt: Jwt) -> String {
    Limiter::builder(verifying(jwt)).build().unwrap_err().message().to_owned()
}

fn number(jwk: &Value, name: &str) -> Option<Vec<u8>> {
    Some(URL_SAFE_NO_PAD.decode(jwk[name].as_str()?).unwrap())
}

/// A set of the signer's key, with each of its numbers written by `write`.
fn rewritten(signer: &Signer, write: impl Fn(&[u8]) -> String) -> Value {
    let mut jwk = signer.jwk();
    for name in ["n", "e", "x", "y"] {
        if let Some(bytes) = number(&jwk, name) {
            jwk[name] = write(&bytes).into();
        }
    }
    json!({"keys": [jwk]})
}

fn bare_base64(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with("-----")).collect()
}

#[tokio::test]
async fn numbers_may_be_padded_wrapped_and_in_either_alphabet() {
    for signer in KINDS.map(Signer::generate) {
        for document in [
            rewritten(&signer, |bytes| URL_SAFE.encode(bytes)),
            rewritten(&signer, |bytes| STANDARD.encode(bytes)),
            rewritten(&signer, |bytes| STANDARD.encode(bytes).replace('A', "A\r\n") + "\n"),
        ] {
            assert!(set_believes(&document, &signer).await, "{document}");
        }
    }
}

#[tokio::test]
async fn leading_zeros_may_be_added_or_dropped() {
    for signer in ["RS256", "ES256", "ES384"].map(Signer::generate) {
        for zeros in [&[0][..], &[0, 0]] {
            let document = rewritten(&signer, |bytes| STANDARD.encode([zeros, bytes].concat()));
            assert!(set_believes(&document, &signer).await, "{document}");
        }
    }
    for name in ["x", "y"] {
        let signer = std::iter::repeat_with(|| Signer::generate("ES256"))
            .find(|signer| number(&signer.jwk(), name).unwrap()[0] == 0)
            .unwrap();
        let document = rewritten(&signer, |bytes| {
            URL_SAFE_NO_PAD.encode(bytes.strip_prefix(&[0]).unwrap_or(bytes))
        });
        assert!(set_believes(&document, &signer).await, "{document}");
    }
}

#[tokio::test]
async fn a_set_may_be_a_list_one_key_or_a_map_and_a_key_may_be_only_a_certificate() {
    let authority = Signer::generate("EdDSA").with_kid("k");
    for signer in KINDS.map(|kind| Signer::generate(kind).with_kid("k")) {
        let (jwk, certificate) = (signer.jwk(), signer.certificate(&authority));
        let chain = [&certificate, &authority.certificate(&authority)].map(|pem| bare_base64(pem));
        let mut blanks = jwk.clone();
        (blanks["alg"], blanks["use"], blanks["x5c"]) = ("".into(), Value::Null, json!([]));
        for document in [
            json!([jwk]),
            json!({"keys": [blanks]}),
            json!({"keys": [{"kty": jwk["kty"], "kid": "k", "x5c": chain}]}),
            json!({"keys": [{"kty": jwk["kty"], "n": "", "x5c": chain[0]}]}),
            json!({"k": certificate, "other": authority.public_pem()}),
            json!({"k": signer.public_pem()}),
            jwk,
        ] {
            assert!(set_believes(&document, &signer).await, "{document}");
            assert!(!set_believes(&document, &authority).await, "{document}");
        }
    }
}

#[tokio::test]
async fn odd_keys_do_not_spoil_a_good_one() {
    let signer = Signer::generate("ES256").with_kid("k");
    let odd = [
        json!(null),
        json!("text"),
        json!({"kty": "AKP", "alg": "ML-DSA-44", "kid": "k", "pub": "AAAA"}),
        json!({"kty": "RSA", "kid": "k", "n": "not base64!", "e": 65537}),
        json!({"kty": "RSA", "kid": 7, "x5c": ["AAAA"]}),
        json!({"kty": "EC", "kid": "k", "crv": "secp256k1", "x": "AQ", "y": "Ag"}),
        json!({"kty": "OKP", "kid": "k", "crv": "X25519", "x": URL_SAFE_NO_PAD.encode([9; 32])}),
        Signer::generate("ES512").with_kid("k").jwk(),
    ];
    let file = saved(json!({"keys": odd}).to_string());
    assert!(refusal(Jwt::jwks_file(file.path())).starts_with("it has no signing key"));
    let all = [&odd[..], &[signer.jwk()]].concat();
    assert!(set_believes(&json!({"keys": all}), &signer).await);
}

#[tokio::test]
async fn a_key_for_another_purpose_verifies_nothing_and_ed25519_has_two_names() {
    let (signer, spare) = (Signer::generate("EdDSA"), Signer::generate("ES256").jwk());
    for (field, value, verifies) in
        [("use", "enc", false), ("alg", "ECDH-ES", false), ("alg", "Ed25519", true)]
    {
        let mut jwk = signer.jwk();
        jwk[field] = value.into();
        let document = json!({"keys": [jwk, spare]});
        assert_eq!(set_believes(&document, &signer).await, verifies, "{value}");
    }
}

#[tokio::test]
async fn a_key_file_may_be_a_certificate_in_any_wrapping() {
    let authority = Signer::generate("EdDSA");
    for signer in KINDS.map(Signer::generate) {
        let (key, certificate) = (signer.public_pem(), signer.certificate(&authority));
        let forms: [Vec<u8>; 8] = [
            format!("subject=CN = issuer\n{certificate}{}", authority.certificate(&authority))
                .into(),
            STANDARD.decode(bare_base64(&certificate)).unwrap(),
            STANDARD.decode(bare_base64(&key)).unwrap(),
            bare_base64(&key).into(),
            key.replace('\n', "\\n").into(),
            key.replace('\n', "").into(),
            [b"Schl\xfcssel\n", key.as_bytes()].concat(),
            certificate.into(),
        ];
        for form in forms {
            let file = saved(&form);
            let jwt = || Jwt::public_key_file(file.path());
            assert!(believes(jwt(), &signer).await, "{}", form.escape_ascii());
            assert!(!believes(jwt(), &authority).await, "{}", form.escape_ascii());
        }
    }
}

#[tokio::test]
async fn a_key_file_may_be_pkcs1() {
    let signer = Signer::generate("RS256");
    let (spki, pkcs1) = (saved(signer.public_pem()), saved(""));
    let convert = ["rsa", "-pubin", "-RSAPublicKey_out", "-in"];
    run(program("openssl").args(convert).arg(spki.path()).arg("-out").arg(pkcs1.path()));
    assert!(believes(Jwt::public_key_file(pkcs1.path()), &signer).await);
}

#[test]
fn the_wrong_document_or_a_private_key_gets_the_fix() {
    let discovery = saved(r#"{"issuer": "us", "jwks_uri": "https://auth.example/keys"}"#);
    assert!(refusal(Jwt::jwks_file(discovery.path())).ends_with("gives as `jwks_uri`"));

    let private = saved("");
    run(program("openssl").args(["genpkey", "-algorithm", "ed25519", "-out"]).arg(private.path()));
    assert!(refusal(Jwt::public_key_file(private.path())).contains("openssl pkey -pubout"));
}

#[test]
fn a_certificate_that_is_cut_short_or_nested_without_end_is_refused() {
    let signer = Signer::generate("ES256");
    let der = STANDARD.decode(bare_base64(&signer.certificate(&signer))).unwrap();
    let nested = (0..100_000u32).rev().flat_map(|inside| {
        let [_, high, middle, low] = (5 * inside).to_be_bytes();
        [0x30, 0x83, high, middle, low]
    });
    for damaged in (0..der.len()).map(|length| der[..length].to_vec()).chain([nested.collect()]) {
        let file = saved(damaged);
        assert!(refusal(Jwt::public_key_file(file.path())).starts_with("it holds no public key"));
    }
}
