//! The keys in an issuer's JSON document, in the shapes that issuers really publish.

use serde_json::Value;

use super::key::{Key, is_algorithm};
use super::public_key::{Curve, PublicKey, base64};

const MAX_KEYS: usize = 256;

/// Reads a JWKS, a bare list of JWKs, one JWK, or a map from `kid` to PEM as Google has.
///
/// Passes over keys that are not for signatures or of no known kind, as RFC 7517 asks. A secret has
/// no place in a published set, and is passed over too.
pub(super) fn keys(document: &[u8]) -> Result<Vec<Key>, String> {
    let document = document.strip_prefix("\u{feff}".as_bytes()).unwrap_or(document);
    let document: Value =
        serde_json::from_slice(document).map_err(|_| "it is not JSON; name a JWKS document")?;
    let mut keys: Vec<Key> = match document.get("keys").unwrap_or(&document) {
        Value::Array(jwks) => jwks.iter().filter_map(from_jwk).collect(),
        jwk if jwk.get("kty").is_some() => Vec::from_iter(from_jwk(jwk)),
        Value::Object(pems) => pems.iter().filter_map(|(id, pem)| from_pem(id, pem)).collect(),
        _ => Vec::new(),
    };
    if let ignored @ 1.. = keys.len().saturating_sub(MAX_KEYS) {
        tracing::warn!(
            ignored,
            "the JWKS has over {MAX_KEYS} signing keys, and tokens of the later ones are anonymous; publish fewer"
        );
        keys.truncate(MAX_KEYS);
    }
    if !keys.is_empty() {
        Ok(keys)
    } else if document.get("jwks_uri").is_some() {
        Err("it is the issuer's discovery document; name the URL that it gives as `jwks_uri`"
            .into())
    } else {
        Err("it has no signing key that is RSA of 2048 to 8192 bits, P-256, P-384 or Ed25519; name a JWKS document that has one".into())
    }
}

fn from_pem(id: &str, pem: &Value) -> Option<Key> {
    let pem = pem.as_str().filter(|pem| pem.contains("-----BEGIN "))?;
    Some(Key::public(PublicKey::read(pem.as_bytes()).ok()?, Some(id), None))
}

fn from_jwk(jwk: &Value) -> Option<Key> {
    let signs = text(jwk, "use").is_none_or(|purpose| purpose.eq_ignore_ascii_case("sig"))
        && text(jwk, "alg").is_none_or(is_algorithm);
    if !signs {
        return None;
    }
    let key = from_numbers(jwk).or_else(|| {
        let certificate = jwk["x5c"][0].as_str().or(text(jwk, "x5c"))?;
        PublicKey::read(certificate.as_bytes()).ok()
    })?;
    Some(Key::public(key, text(jwk, "kid"), text(jwk, "alg")))
}

fn from_numbers(jwk: &Value) -> Option<PublicKey> {
    let bytes = |name| base64(text(jwk, name)?);
    let on = |curve| PublicKey::coordinates(curve, &bytes("x")?, &bytes("y")?);
    match (text(jwk, "kty")?, text(jwk, "crv")) {
        ("RSA", _) => PublicKey::rsa(&bytes("n")?, &bytes("e")?),
        ("EC", Some("P-256")) => on(Curve::P256),
        ("EC", Some("P-384")) => on(Curve::P384),
        ("OKP", Some("Ed25519")) => PublicKey::point(Curve::Ed25519, &bytes("x")?),
        _ => None,
    }
}

/// Some issuers write every field, with `null` or an empty string for those that they do not use.
fn text<'a>(jwk: &'a Value, name: &str) -> Option<&'a str> {
    jwk.get(name)?.as_str().filter(|text| !text.is_empty())
}
