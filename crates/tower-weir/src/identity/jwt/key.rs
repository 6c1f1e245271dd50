//! One verification key. Its kind, never the token, decides which algorithms it will check.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, DecodingKeyKind};
use ring::hmac;
use ring::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use serde_json::Value;

const MAX_KEYS: usize = 256;

pub(super) struct Key {
    id: Option<String>,
    /// The one algorithm that a JWK allows, if it names one.
    only: Option<String>,
    material: DecodingKey,
}

#[derive(Clone, Copy)]
enum Check {
    Hmac(hmac::Algorithm),
    Rsa(&'static RsaParameters),
    Curve(AlgorithmFamily, &'static dyn VerificationAlgorithm),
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
        "ES256" => Check::Curve(AlgorithmFamily::Ec, &signature::ECDSA_P256_SHA256_FIXED),
        "ES384" => Check::Curve(AlgorithmFamily::Ec, &signature::ECDSA_P384_SHA384_FIXED),
        "EdDSA" | "Ed25519" => Check::Curve(AlgorithmFamily::Ed, &signature::ED25519),
        _ => return None,
    })
}

pub(super) fn is_algorithm(name: &str) -> bool {
    check_for(name).is_some()
}

impl Key {
    pub(super) fn from_secret(secret: &[u8]) -> Result<Self, String> {
        let material =
            DecodingKey::from_secret(secret).map_err(|_| "the secret is empty; give it a value")?;
        Ok(Self { id: None, only: None, material })
    }

    pub(super) fn from_pem(pem: &[u8]) -> Result<Self, String> {
        const FIX: &str = "export one with `openssl pkey -pubout`, or from a certificate with `openssl x509 -pubkey -noout`";
        if !String::from_utf8_lossy(pem).contains(" PUBLIC KEY-----") {
            return Err(format!("it holds no public key in PEM form; {FIX}"));
        }
        let read = DecodingKey::from_rsa_pem(pem)
            .or_else(|_| DecodingKey::from_ec_pem(pem))
            .or_else(|_| DecodingKey::from_ed_pem(pem));
        let key = read
            .ok()
            .map(|material| Self { id: None, only: None, material })
            .filter(Self::is_supported);
        key.ok_or_else(|| {
            "its key is not RSA of 2048 bits or more, P-256, P-384 or Ed25519; use one of those"
                .into()
        })
    }

    /// Passes over keys that are not for signatures or of no known kind, as RFC 7517 asks. A
    /// secret has no place in a published set, and is passed over too.
    pub(super) fn from_jwks(document: &[u8]) -> Result<Vec<Self>, String> {
        let document: Value =
            serde_json::from_slice(document).map_err(|_| "it is not JSON; name a JWKS document")?;
        let read = |jwk: &Value| {
            let material =
                DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(jwk.clone()).ok()?).ok()?;
            let text = |name| jwk.get(name).and_then(Value::as_str).map(str::to_owned);
            let key = Self { id: text("kid"), only: text("alg"), material };
            (key.is_supported() && text("use").is_none_or(|purpose| purpose == "sig"))
                .then_some(key)
        };
        let mut usable = document["keys"].as_array().into_iter().flatten().filter_map(read);
        let keys: Vec<_> = usable.by_ref().take(MAX_KEYS).collect();
        if let ignored @ 1.. = usable.count() {
            tracing::warn!(
                ignored,
                "the JWKS has over {MAX_KEYS} signing keys, and tokens of the later ones are anonymous; publish fewer"
            );
        }
        if keys.is_empty() {
            return Err("it has no RSA, P-256, P-384 or Ed25519 signing key under `keys`; name a JWKS document".into());
        }
        Ok(keys)
    }

    /// Whether it is a public key that could ever verify a token.
    fn is_supported(&self) -> bool {
        let (DecodingKeyKind::SecretOrDer(bytes)
        | DecodingKeyKind::RsaModulusExponent { n: bytes, .. }) = self.material.kind();
        match self.material.family() {
            AlgorithmFamily::Rsa => bytes.len() >= 256,
            AlgorithmFamily::Ec => matches!(bytes.len(), 65 | 97),
            AlgorithmFamily::Ed => bytes.len() == 32,
            _ => false,
        }
    }

    pub(super) fn suits(&self, algorithm: &str, id: Option<&str>) -> bool {
        let family = check_for(algorithm).map(|check| match check {
            Check::Hmac(_) => AlgorithmFamily::Hmac,
            Check::Rsa(_) => AlgorithmFamily::Rsa,
            Check::Curve(family, _) => family,
        });
        family == Some(self.material.family())
            && self.only.as_deref().is_none_or(|only| only == algorithm)
            && self.id.as_deref().zip(id).is_none_or(|(own, id)| own == id)
    }

    /// For an algorithm that the key [suits](Self::suits).
    pub(super) fn verifies(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        match (check_for(algorithm), self.material.kind()) {
            (Some(Check::Hmac(hash)), DecodingKeyKind::SecretOrDer(secret)) => {
                hmac::verify(&hmac::Key::new(hash, secret), message, signature)
            }
            (Some(Check::Rsa(padding)), DecodingKeyKind::SecretOrDer(der)) => {
                UnparsedPublicKey::new(padding, der).verify(message, signature)
            }
            (Some(Check::Rsa(padding)), DecodingKeyKind::RsaModulusExponent { n, e }) => {
                // Some issuers pad the modulus with a zero byte, which ring refuses.
                let n = n.strip_prefix(&[0]).unwrap_or(n);
                RsaPublicKeyComponents { n, e: &e[..] }.verify(padding, message, signature)
            }
            (Some(Check::Curve(_, curve)), DecodingKeyKind::SecretOrDer(point)) => {
                UnparsedPublicKey::new(curve, point).verify(message, signature)
            }
            _ => return false,
        }
        .is_ok()
    }
}
