//! The keys in force, and their renewal from a JWKS file or URL.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::sync::watch;
use tower_weir_core::Timestamp;

use super::key::Key;
use super::public_key::PublicKey;
use super::published;
use crate::policy::{KeySource, Origin};

/// So long may a withdrawn key go on being trusted.
const REFRESH_EVERY: Duration = Duration::from_secs(300);
/// Tokens with unknown keys cause one fetch in this time, however many callers forge them.
const LEAST_PAUSE: Duration = Duration::from_secs(10);
const LEAST_PAUSE_WITHOUT_KEYS: Duration = Duration::from_secs(1);
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct KeySet {
    pub(super) keys: Vec<Key>,
    /// Goes up whenever the keys change.
    pub(super) generation: u64,
    document: Vec<u8>,
}

pub(super) struct KeyRing {
    current: ArcSwap<KeySet>,
    jwks: Option<Jwks>,
    last_attempt: AtomicU64,
    failing: AtomicBool,
    /// The last fetch, whose sender is dropped when it ends.
    fetch: Mutex<Option<watch::Receiver<()>>>,
}

enum Jwks {
    File(PathBuf),
    #[cfg(feature = "jwks")]
    Url(reqwest::Client, reqwest::Url),
}

impl KeyRing {
    pub(super) fn open(
        source: &KeySource,
        origin: &Origin,
        now: Timestamp,
    ) -> Result<Arc<Self>, String> {
        let (keys, jwks) = match source {
            KeySource::Secret(secret) => (vec![Key::from_secret(secret)?], None),
            KeySource::SecretEnv(name) => {
                // The name is not quoted, in case it is the secret itself.
                let secret = std::env::var_os(name)
                    .ok_or("that environment variable is not set; set it to the signing secret")?;
                (vec![Key::from_secret(secret.as_encoded_bytes())?], None)
            }
            KeySource::PublicKeyFile(path) => {
                let key = PublicKey::read(&read(&origin.resolve(path))?)?;
                (vec![Key::public(key, None, None)], None)
            }
            KeySource::JwksFile(path) => (
                published::keys(&read(&origin.resolve(path))?)?,
                Some(Jwks::File(origin.resolve(path))),
            ),
            KeySource::JwksUrl(url) => (Vec::new(), Some(Jwks::at(url)?)),
        };
        let ring = Arc::new(Self {
            last_attempt: AtomicU64::new(if keys.is_empty() { 0 } else { now.as_micros() }),
            current: ArcSwap::from_pointee(KeySet { keys, ..KeySet::default() }),
            jwks,
            failing: false.into(),
            fetch: Mutex::default(),
        });
        ring.refresh_if_old(now);
        Ok(ring)
    }

    pub(super) fn current(&self) -> Guard<Arc<KeySet>> {
        self.current.load()
    }

    fn since_last_attempt(&self, now: Timestamp) -> Duration {
        Duration::from_micros(now.as_micros().abs_diff(self.last_attempt.load(Relaxed)))
    }

    pub(super) fn refresh_if_old(self: &Arc<Self>, now: Timestamp) {
        let every = if self.failing.load(Relaxed) { LEAST_PAUSE } else { REFRESH_EVERY };
        if self.jwks.is_some() && self.since_last_attempt(now) >= every {
            self.refresh(now);
        }
    }

    /// The fetch that is under way, after starting one if the last was long enough ago.
    pub(super) fn refresh(self: &Arc<Self>, now: Timestamp) -> Option<watch::Receiver<()>> {
        self.jwks.as_ref()?;
        let mut fetch = self.fetch.lock();
        if let Some(running) = fetch.as_ref().filter(|fetch| fetch.has_changed().is_ok()) {
            return Some(running.clone());
        }
        let pause =
            if self.current().keys.is_empty() { LEAST_PAUSE_WITHOUT_KEYS } else { LEAST_PAUSE };
        let runtime = tokio::runtime::Handle::try_current()
            .ok()
            .filter(|_| self.since_last_attempt(now) >= pause)?;
        self.last_attempt.store(now.as_micros(), Relaxed);
        let ((done, running), ring) = (watch::channel(()), self.clone());
        runtime.spawn(async move {
            let result = ring.renew().await;
            match (result.as_ref().err(), ring.failing.swap(result.is_err(), Relaxed)) {
                (Some(cause), false) => tracing::error!(
                    cause,
                    "the JWKS cannot be read; any keys read before stay in force"
                ),
                (None, true) => tracing::info!("the JWKS can be read again"),
                _ => {}
            }
            drop(done);
        });
        Some(fetch.insert(running).clone())
    }

    async fn renew(&self) -> Result<(), String> {
        let Some(jwks) = &self.jwks else { return Ok(()) };
        let document = jwks.fetch().await?;
        let old = self.current.load_full();
        if document != old.document || old.keys.is_empty() {
            self.current.store(Arc::new(KeySet {
                keys: published::keys(&document)?,
                generation: old.generation + 1,
                document,
            }));
        }
        Ok(())
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("{} cannot be read: {error}; check the path", path.display()))?;
    if bytes.len() > MAX_BYTES {
        return Err(format!("{} is over 1 MiB; check the path", path.display()));
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).map(<[u8]>::to_vec).unwrap_or(bytes))
}

impl Jwks {
    #[cfg(not(feature = "jwks"))]
    fn at(_: &str) -> Result<Self, String> {
        Err("fetching keys is not compiled in; turn on the `jwks` feature of tower-weir".into())
    }

    #[cfg(feature = "jwks")]
    fn at(url: &str) -> Result<Self, String> {
        let url = reqwest::Url::parse(url).map_err(|error| format!("it is not a URL: {error}"))?;
        let client = reqwest::Client::builder()
            // Common firewalls refuse a request that has none.
            .user_agent(concat!("tower-weir/", env!("CARGO_PKG_VERSION")))
            .timeout(Duration::from_secs(5))
            .https_only(url.scheme() == "https");
        Ok(Self::Url(client.build().map_err(describe)?, url))
    }

    async fn fetch(&self) -> Result<Vec<u8>, String> {
        match self {
            Self::File(path) => {
                let path = path.clone();
                tokio::task::spawn_blocking(move || read(&path))
                    .await
                    .map_err(|error| error.to_string())?
            }
            #[cfg(feature = "jwks")]
            Self::Url(client, url) => {
                let mut response = client
                    .get(url.clone())
                    .send()
                    .await
                    .and_then(reqwest::Response::error_for_status)
                    .map_err(describe)?;
                let mut document = Vec::new();
                while let Some(chunk) = response.chunk().await.map_err(describe)? {
                    document.extend_from_slice(&chunk);
                    if document.len() > MAX_BYTES {
                        return Err("it is over 1 MiB; name a JWKS document".into());
                    }
                }
                Ok(document)
            }
        }
    }
}

/// The error and its causes, without the URL, which can hold a secret.
#[cfg(feature = "jwks")]
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
