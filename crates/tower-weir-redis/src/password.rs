//! A password from the URL, or from a function of the app's.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::failure::{Failure, printable};

const FETCH_LIMIT: Duration = Duration::from_secs(10);

/// Has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub(crate) enum Password {
    Fixed(String),
    Changing(Arc<Supplier>),
}

impl Password {
    pub(crate) fn last_known(&self) -> Option<String> {
        match self {
            Self::Fixed(password) => Some(password.clone()),
            Self::Changing(supplier) => {
                supplier.latest.lock().clone().map(|(password, _)| password)
            }
        }
    }
}

type Fetch = dyn Fn() -> BoxFuture<'static, Result<String, String>> + Send + Sync;

/// The app's function, whose calls all connections share.
pub(crate) struct Supplier {
    fetch: Box<Fetch>,
    /// Held during a call, so that there is one at a time.
    turn: tokio::sync::Mutex<()>,
    /// The last password, and when it came.
    latest: Mutex<Option<(String, Instant)>>,
}

impl Supplier {
    pub(crate) fn new(fetch: Box<Fetch>) -> Arc<Self> {
        Arc::new(Self { fetch, turn: tokio::sync::Mutex::default(), latest: Mutex::default() })
    }

    /// A password that the function gave after `since`.
    pub(crate) async fn newer_than(self: &Arc<Self>, since: Instant) -> Result<String, Failure> {
        // In a task of its own, a slow call outlasts an attempt to connect, and a panic ends nothing else.
        let supplier = self.clone();
        let task = tokio::spawn(async move { timeout(FETCH_LIMIT, supplier.call(since)).await });
        let cause = match task.await {
            Ok(Ok(Ok(password))) => return Ok(password),
            Ok(Ok(Err(error))) => format!("failed: {}", printable(&error)),
            Ok(Err(_)) => format!("gave no answer in {FETCH_LIMIT:?}"),
            Err(_) => "panicked".to_owned(),
        };
        Err(Failure::Setup(format!("the password function {cause}")))
    }

    async fn call(&self, since: Instant) -> Result<String, String> {
        let _turn = self.turn.lock().await;
        let latest = self.latest.lock().clone();
        if let Some((password, _)) = latest.filter(|(_, came)| *came > since) {
            return Ok(password);
        }
        let password = (self.fetch)().await?;
        *self.latest.lock() = Some((password.clone(), Instant::now()));
        Ok(password)
    }
}
