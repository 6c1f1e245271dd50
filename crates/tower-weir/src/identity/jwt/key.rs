//! One verification key. Its kind, never the token, decides which algorithms it will check.

use ring::hmac;
use ring::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};

use super::public_key::{Curve, PublicKey};

pub(super) struct Key {
    id: Option<String>,
    /// The one algorithm that a JWK allows, if it names one.
    only: Option<String>,
    material: Material,
}

enum Material {
    Secret(Vec<u8>),
    Public(PublicKey),
}

#[derive(Clone, Copy)]
enum Check {
    Hmac(hmac::Algorithm),
    Rsa(&'static RsaParameters),
    Curve(Curve, &'static dyn VerificationAlgorithm),
}

fn check_for(algorithm: &str) -> Option<Check> {
    Some(match algorithm {
        "HS256" => Check::Hmac(hmac::HMAC_SHA256),
        "HS384" => Check::Hmac(hmac::HMAC_SHA384),
        "HS512" => Check::Hmac(hmac::HMAC_SHA512),
        "RS256" => Check::Rsa(&signature::RSA_PKCS1_2048_8192_SHA256),
        "RS384" => Check::Rsa(&signature::RSA_PKCS1_2048_8192_SHA384),
        "RS512" => Check::Rsa(&signature::RSA_PKCS1_2048_8192_SHA512),
        "PS256" => Check::Rsa(&signature::RSA_PSS_2048_8192_SHA256),
        "PS384" => Check::Rsa(&signature::RSA_PSS_2048_8192_SHA384),
        "PS512" => Check::Rsa(&signature::RSA_PSS_2048_8192_SHA512),
        "ES256" => Check::Curve(Curve::P256, &signature::ECDSA_P256_SHA256_FIXED),
        "ES384" => Check::Curve(Curve::P384, &signature::ECDSA_P384_SHA384_FIXED),
        "EdDSA" | "Ed25519" => Check::Curve(Curve::Ed25519, &signature::ED25519),
        _ => return None,
    })
}

pub(super) fn is_algorithm(name: &str) -> bool {
    check_for(name).is_some()
}

impl Key {
    pub(super) fn from_secret(secret: &[u8]) -> Result<Self, String> {
        if secret.is_empty() {
            return Err("the secret is empty; give it a value".into());
        }
        Ok(Self { id: None, only: None, material: Material::Secret(secret.into()) })
    }

    pub(super) fn public(key: PublicKey, id: Option<&str>, only: Option<&str>) -> Self {
        Self { id: id.map(Into::into), only: only.map(Into::into), material: Material::Public(key) }
    }

    pub(super) fn suits(&self, algorithm: &str, id: Option<&str>) -> bool {
        let is_allowed = || self.only.as_deref().is_none_or(|only| only == algorithm);
        let fits = match (check_for(algorithm), &self.material) {
            (Some(Check::Hmac(_)), Material::Secret(_)) => true,
            (Some(Check::Rsa(_)), Material::Public(PublicKey::Rsa { .. })) => is_allowed(),
            // `EdDSA` and `Ed25519` are two names for one algorithm.
            (Some(Check::Curve(curve, _)), Material::Public(PublicKey::Point(own, _))) => {
                curve == *own && (is_allowed() || curve == Curve::Ed25519)
            }
            _ => false,
        };
        fits && self.id.as_deref().zip(id).is_none_or(|(own, id)| own == id)
    }

    /// For an algorithm that the key [suits](Self::suits).
    pub(super) fn verifies(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        match (check_for(algorithm), &self.material) {
            (Some(Check::Hmac(hash)), Material::Secret(secret)) => {
                hmac::verify(&hmac::Key::new(hash, secret), message, signature)
            }
            (Some(Check::Rsa(padding)), Material::Public(PublicKey::Rsa { modulus, exponent })) => {
                RsaPublicKeyComponents { n: modulus, e: exponent }
                    .verify(padding, message, signature)
            }
            (Some(Check::Curve(_, curve)), Material::Public(PublicKey::Point(_, point))) => {
                UnparsedPublicKey::new(curve, point).verify(message, signature)
            }
            _ => return false,
        }
        .is_ok()
    }
}
