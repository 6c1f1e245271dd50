//! Stands in for an identity provider, so that the example apps run with no set-up.
//!
//! With `JWT_SECRET` set, the apps verify tokens with it and nothing here signs one. Without it
//! they get a random secret that ends with the process, so there is no default to leak.

use std::env::{self, VarError};

use jsonwebtoken::{EncodingKey, Header, get_current_timestamp};
use serde_json::Value;
use tower_weir::policy::{Identity, Jwt};
use tower_weir::{BoxError, Policy};

/// The secret that an app's tokens are signed with.
#[expect(missing_debug_implementations, reason = "it holds a secret")]
pub struct Issuer {
    secret: String,
    is_throwaway: bool,
}

impl Issuer {
    /// Takes `JWT_SECRET`, or makes a secret up.
    pub fn from_env() -> Result<Self, BoxError> {
        match env::var("JWT_SECRET") {
            Ok(secret) if secret.len() >= 32 => Ok(Self { secret, is_throwaway: false }),
            Err(VarError::NotPresent) => Ok(Self { secret: random_secret()?, is_throwaway: true }),
            _ => Err("JWT_SECRET must be text of 32 bytes or more; unset it to try the app".into()),
        }
    }

    /// The secret, for an app that verifies tokens itself.
    pub fn secret(&self) -> &[u8] {
        self.secret.as_bytes()
    }

    /// Puts a made-up secret in the place of the policy's `secret_env`.
    pub fn trusted_by(&self, policy: Policy) -> Result<Policy, BoxError> {
        if !self.is_throwaway {
            return Ok(policy);
        }
        let identity = Identity::new().jwt(Jwt::secret(self.secret()));
        Ok(policy.to_builder().identity(identity).build()?)
    }

    /// A token to print, good for an hour. A real secret gets the placeholder `$TOKEN`.
    pub fn token(&self, mut claims: Value) -> Result<String, BoxError> {
        if !self.is_throwaway {
            return Ok("$TOKEN".to_owned());
        }
        claims["exp"] = (get_current_timestamp() + 3_600).into();
        let key = EncodingKey::from_secret(self.secret())?;
        Ok(jsonwebtoken::encode(&Header::default(), &claims, &key)?)
    }
}

/// 128 random bits in hex, for a secret, a password or an API key.
pub fn random_secret() -> Result<String, BoxError> {
    Ok(format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?))
}
