//! Settings for reading the caller from claims, and for verifying tokens.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use http::header::AUTHORIZATION;

use super::KeyPart;

/// Which claims say who the caller is.
///
/// Each method takes claim names or JSON pointers, of which the first one present wins.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Identity {
    pub(crate) jwt: Option<Jwt>,
    pub(crate) user: Vec<String>,
    pub(crate) tier: Vec<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) client: Vec<String>,
    pub(crate) org: Vec<String>,
    pub(crate) billing_day: Vec<String>,
    /// `None` is `false`, with a warning if there are several issuers.
    pub(crate) separate_issuers: Option<bool>,
}

fn strings(names: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Default for Identity {
    fn default() -> Self {
        Self {
            jwt: None,
            user: strings(["sub", "id"]),
            tier: strings(["tier"]),
            roles: strings(["roles"]),
            client: strings(["client_id"]),
            org: strings(["org_id"]),
            billing_day: Vec::new(),
            separate_issuers: None,
        }
    }
}

impl Identity {
    /// The default claims, as left in the request by the app's own auth layer.
    pub fn new() -> Self {
        Self::default()
    }

    /// Verifies the bearer token here when the request has no claims yet.
    pub fn jwt(self, jwt: Jwt) -> Self {
        Self { jwt: Some(jwt), ..self }
    }

    /// The user; `sub`, else `id`, unless set.
    pub fn user(self, claims: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { user: strings(claims), ..self }
    }

    /// The tier, or a list of which each rule takes the first that it has; `tier` unless set.
    pub fn tier(self, claims: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { tier: strings(claims), ..self }
    }

    /// The role or list of roles; `roles` unless set.
    pub fn roles(self, claims: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { roles: strings(claims), ..self }
    }

    /// The client; `client_id` unless set.
    pub fn client(self, claims: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { client: strings(claims), ..self }
    }

    /// The organisation; `org_id` unless set.
    pub fn org(self, claims: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { org: strings(claims), ..self }
    }

    /// The day, from 1 to 31, on which the caller's calendar months start; none unless set.
    pub fn billing_day(self, claims: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { billing_day: strings(claims), ..self }
    }

    /// Whether one `sub` from two issuers is two users. The user, client and organisation are then
    /// named `ISSUER#NAME`, also in `bypass` and for resolvers, so their counters start afresh.
    pub fn separate_issuers(self, separate: bool) -> Self {
        Self { separate_issuers: Some(separate), ..self }
    }
}

/// How bearer tokens are verified. Needs the `jwt` feature.
///
/// Secrets and files are read when a limiter is built or reloaded, not when the policy is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Jwt {
    pub(crate) keys: KeySource,
    pub(crate) issuers: Vec<String>,
    pub(crate) audiences: Vec<String>,
    pub(crate) leeway: Duration,
    pub(crate) from: Vec<KeyPart>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum KeySource {
    Secret(Vec<u8>),
    SecretEnv(String),
    PublicKeyFile(PathBuf),
    JwksFile(PathBuf),
    JwksUrl(String),
}

impl KeySource {
    pub(crate) fn field(&self) -> &'static str {
        match self {
            Self::Secret(_) => "secret",
            Self::SecretEnv(_) => "secret_env",
            Self::PublicKeyFile(_) => "public_key_file",
            Self::JwksFile(_) => "jwks_file",
            Self::JwksUrl(_) => "jwks_url",
        }
    }
}

/// Shows no value: a URL can hold a password too.
impl fmt::Debug for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.field())
    }
}

impl Jwt {
    pub(super) fn new(keys: KeySource) -> Self {
        let from = vec![KeyPart::Header(AUTHORIZATION)];
        Self { keys, issuers: Vec::new(), audiences: Vec::new(), leeway: Duration::ZERO, from }
    }

    /// HS256, HS384 or HS512 with this secret.
    pub fn secret(secret: impl Into<Vec<u8>>) -> Self {
        Self::new(KeySource::Secret(secret.into()))
    }

    /// HS256, HS384 or HS512 with the secret in this environment variable.
    pub fn secret_env(name: impl Into<String>) -> Self {
        Self::new(KeySource::SecretEnv(name.into()))
    }

    /// RS, PS, ES256, ES384 or EdDSA with the public key in this PEM file.
    pub fn public_key_file(path: impl Into<PathBuf>) -> Self {
        Self::new(KeySource::PublicKeyFile(path.into()))
    }

    /// The public keys in this JWKS file, which is read again as keys rotate.
    pub fn jwks_file(path: impl Into<PathBuf>) -> Self {
        Self::new(KeySource::JwksFile(path.into()))
    }

    /// The public keys at this URL, fetched again as keys rotate. Needs the `jwks` feature.
    pub fn jwks_url(url: impl Into<String>) -> Self {
        Self::new(KeySource::JwksUrl(url.into()))
    }

    /// Adds an accepted `iss`. With any given, a token must have one of them.
    pub fn issuer(mut self, issuer: impl Into<String>) -> Self {
        self.issuers.push(issuer.into());
        self
    }

    /// Adds an accepted `aud`. With any given, a token must have one of them.
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.audiences.push(audience.into());
        self
    }

    /// Where tokens are looked for, in order: [headers](KeyPart::Header) and
    /// [cookies](KeyPart::Cookie). Unless set, in the `Authorization` header alone.
    pub fn read_from(self, places: impl IntoIterator<Item = KeyPart>) -> Self {
        Self { from: places.into_iter().collect(), ..self }
    }

    /// How long after `exp` a token still counts; zero unless set. Give it your auth layer's value.
    pub fn leeway(self, leeway: Duration) -> Self {
        Self { leeway, ..self }
    }
}
