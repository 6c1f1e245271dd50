//! JWTs signed by josekit, so that no test checks the verifying library against itself.

use std::time::{SystemTime, UNIX_EPOCH};

use josekit::{
    JoseError,
    jwk::{KeyPair, alg::ed::EdCurve},
    jws::{self, JwsHeader, JwsSigner},
};
use serde_json::{Value, json};

use crate::process::{temp_dir, write_file};
use crate::{program, run};

/// A signing key.
#[derive(Debug)]
pub struct Signer {
    signer: Box<dyn JwsSigner>,
    pair: Option<Box<dyn KeyPair>>,
    kid: Option<String>,
}

impl Signer {
    /// A secret long enough for [`Signer::hs256`].
    pub const SECRET: &str = "a-secret-for-tests-only-0123456789abcdef";

    /// Signs with a shared secret of at least 32 bytes.
    pub fn hs256(secret: impl AsRef<[u8]>) -> Self {
        Self::hmac("HS256", secret)
    }

    /// Signs as `HS256`, `HS384` or `HS512`, with a shared secret at least as long as the hash.
    pub fn hmac(algorithm: &str, secret: impl AsRef<[u8]>) -> Self {
        let known =
            [jws::HS256, jws::HS384, jws::HS512].into_iter().find(|it| it.name() == algorithm);
        let algorithm = known.unwrap_or_else(|| panic!("unknown algorithm {algorithm}"));
        let signer = algorithm.signer_from_bytes(secret).expect("a secret as long as the hash");
        Self { signer: Box::new(signer), pair: None, kid: None }
    }

    /// Generates a key pair for `RS`, `PS` or `ES` with `256`, `384` or `512`, or for `EdDSA`.
    pub fn generate(algorithm: &str) -> Self {
        Self::try_generate(algorithm).unwrap_or_else(|e| panic!("no {algorithm} key: {e}"))
    }

    fn try_generate(algorithm: &str) -> Result<Self, JoseError> {
        // josekit's algorithms share these method names but no trait.
        macro_rules! key {
            ($algorithm:expr, $pair:expr) => {{
                let pair = $pair?;
                let signer = $algorithm.signer_from_jwk(&pair.to_jwk_private_key())?;
                Self { signer: Box::new(signer), pair: Some(Box::new(pair)), kid: None }
            }};
        }
        // Plain RSA keys for PS too, as issuers have: few verifiers read the PEM of a PSS-only key.
        let rsa = || josekit::jwk::alg::rsa::RsaKeyPair::generate(2048);
        Ok(match algorithm {
            "RS256" => key!(jws::RS256, rsa()),
            "RS384" => key!(jws::RS384, rsa()),
            "RS512" => key!(jws::RS512, rsa()),
            "PS256" => key!(jws::PS256, rsa()),
            "PS384" => key!(jws::PS384, rsa()),
            "PS512" => key!(jws::PS512, rsa()),
            "ES256" => key!(jws::ES256, jws::ES256.generate_key_pair()),
            "ES384" => key!(jws::ES384, jws::ES384.generate_key_pair()),
            "ES512" => key!(jws::ES512, jws::ES512.generate_key_pair()),
            "EdDSA" => key!(jws::EdDSA, jws::EdDSA.generate_key_pair(EdCurve::Ed25519)),
            _ => panic!("unknown algorithm {algorithm}"),
        })
    }

    /// Names the key in its tokens and its JWK.
    #[must_use]
    pub fn with_kid(self, kid: &str) -> Self {
        Self { kid: Some(kid.to_owned()), ..self }
    }

    /// A token with these claims, which expires in an hour unless they have an `exp`.
    pub fn token(&self, mut claims: Value) -> String {
        let object = claims.as_object_mut().expect("claims are an object");
        object.entry("exp").or_insert_with(|| json!(epoch_seconds() + 3600));
        self.sign(claims.to_string())
    }

    /// A token with exactly this payload, valid claims or not.
    pub fn sign(&self, payload: impl AsRef<[u8]>) -> String {
        serialize(payload.as_ref(), self.kid.as_deref(), &*self.signer)
    }

    /// The public key, as `BEGIN PUBLIC KEY`.
    pub fn public_pem(&self) -> String {
        String::from_utf8(self.pair().to_pem_public_key()).expect("PEM is ASCII")
    }

    /// An X.509 certificate for the public key, in PEM form, signed by the key of `authority`.
    pub fn certificate(&self, authority: &Self) -> String {
        let dir = temp_dir();
        let private = |signer: &Self| signer.pair().to_pem_private_key();
        write_file(&dir, "own.key", private(self));
        write_file(&dir, "ca.key", private(authority));
        write_file(&dir, "openssl.cnf", "[req]\ndistinguished_name = name\n[name]\n");
        write_file(&dir, "extensions", "keyUsage = critical, digitalSignature\n");
        for step in [
            "req -config openssl.cnf -new -x509 -key ca.key -subj /CN=authority -out ca.pem",
            "req -config openssl.cnf -new -key own.key -subj /CN=issuer -out own.csr",
            "x509 -req -in own.csr -CA ca.pem -CAkey ca.key -set_serial 2 -extfile extensions \
             -out own.pem",
        ] {
            run(program("openssl").args(step.split_whitespace()).current_dir(&dir));
        }
        std::fs::read_to_string(dir.path().join("own.pem")).expect("openssl wrote it")
    }

    /// The public key, as an entry for the `keys` of a JWKS.
    pub fn jwk(&self) -> Value {
        let mut jwk = self.pair().to_jwk_public_key();
        jwk.set_algorithm(self.signer.algorithm().name());
        jwk.set_key_use("sig");
        if let Some(kid) = &self.kid {
            jwk.set_key_id(kid);
        }
        Value::Object(jwk.into())
    }

    fn pair(&self) -> &dyn KeyPair {
        self.pair.as_deref().expect("a shared secret has no public key")
    }
}

/// A token with exactly these claims, `alg: none` and no signature.
pub fn unsigned_token(claims: &Value) -> String {
    serialize(claims.to_string().as_bytes(), None, &josekit::jwt::None.signer())
}

/// The present, as `exp` and `nbf` count it.
#[allow(clippy::disallowed_methods, reason = "other processes verify tokens by the real clock")]
pub fn epoch_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("the clock is past 1970").as_secs()
}

fn serialize(payload: &[u8], kid: Option<&str>, signer: &dyn JwsSigner) -> String {
    let mut header = JwsHeader::new();
    header.set_token_type("JWT");
    if let Some(kid) = kid {
        header.set_key_id(kid);
    }
    jws::serialize_compact(payload, &header, signer).expect("sign the token")
}
