//! The store itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tower_weir_core::{Clock, Health, Operation, Outcome, Reply, Store, SystemClock};

use crate::denials::Denials;
use crate::failure::Failure;
use crate::request::Request;
use crate::router::Router;
use crate::settings::{ConnectError, Settings};
use crate::{discovery, spread};

/// Counters in Redis 7.0 or later, or Valkey. Clones share the connections.
///
/// Each decision is one atomic script call on the server's clock. Requests that are waiting at
/// the same moment share a call. Nothing that may have run is ever sent again.
#[derive(Clone)]
pub struct RedisStore(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) router: Arc<Router>,
    denials: Denials,
}

impl RedisStore {
    /// Connects to the Redis at `url`, on the current Tokio runtime.
    ///
    /// | Shape | URL |
    /// |---|---|
    /// | One server | `redis://USER:PASSWORD@HOST:6379/DB` |
    /// | Sentinel | `redis-sentinel://HOST:26379?service=NAME&node=HOST:26379` |
    /// | Cluster | `redis-cluster://HOST:6379?node=HOST:6379` |
    /// | Unix socket | `redis+unix:///run/redis.sock` |
    /// | TLS (feature `tls`) | any of the first three with `rediss`, and `ca=FILE` for a private CA |
    ///
    /// It waits for the first attempt to connect, and succeeds even if that fails: the store then
    /// logs the cause, fails each operation at once, and keeps trying. [`Store::health`] tells which.
    ///
    /// # Errors
    ///
    /// If the URL, or a file that it names, cannot be used.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Ok(Self::start(Settings::parse(url)?).await)
    }

    /// Like [`connect`](Self::connect), but decides by `clock` and not by the server's. Keys
    /// then live an hour longer. This is for tests: processes on different clocks are not exact.
    ///
    /// # Errors
    ///
    /// If the URL, or a file that it names, cannot be used.
    #[cfg(feature = "testing")]
    pub async fn connect_with_clock(url: &str, clock: impl Clock) -> Result<Self, ConnectError> {
        Ok(Self::start(Settings { clock: Some(Arc::new(clock)), ..Settings::parse(url)? }).await)
    }

    async fn start(settings: Settings) -> Self {
        let denials = Denials::new(settings.clock.clone());
        let router = Arc::new(Router::new(settings));
        discovery::start(&router).await;
        router.settle().await;
        Self(Arc::new(Shared { router, denials }))
    }
}

impl Store for RedisStore {
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        let request = match Request::new(operation) {
            Ok(request) if request.parts.is_empty() => {
                return Reply::ready(Ok(Outcome::new(SystemClock.now(), [])));
            }
            Ok(request) => request,
            Err(error) => return Reply::ready(Err(error)),
        };
        let ticket = match self.0.denials.recall(&request) {
            Ok(denial) => return Reply::ready(Ok(denial)),
            Err(ticket) => ticket,
        };
        let timeout = operation.timeout().min(Duration::from_secs(3_600));
        let (shared, first) =
            (self.0.clone(), self.0.router.enqueue(&request, ticket.sent, timeout));
        Reply::pending(async move {
            let mut answer = match first {
                Ok(pending) => {
                    pending.await.unwrap_or_else(|_| Err(shared.router.last_failure(&request)))
                }
                Err(failure) => Err(failure),
            };
            if let Err(Failure::Redirect { .. } | Failure::Split | Failure::TryAgain) = answer {
                // Nothing ran. Boxed, or every request would carry the size of what follows.
                answer = Box::pin(shared.persist(&request, ticket.sent + timeout, timeout)).await;
            }
            answer
                .inspect(|outcome| shared.denials.learn(request, ticket, outcome))
                .map_err(Failure::into_error)
        })
    }

    fn health(&self) -> Health {
        self.0.router.health()
    }
}

impl Shared {
    /// Follows redirects, and splits the request if no one call can cover it.
    async fn persist(
        &self,
        request: &Arc<Request>,
        deadline: Instant,
        timeout: Duration,
    ) -> Result<Outcome, Failure> {
        if self.router.slot_of(request).is_ok() {
            match self.router.submit(request, deadline).await {
                Err(Failure::Split) => {}
                answer => return answer,
            }
        }
        // A task of its own, so that charges are given back even if the caller has gone.
        let (router, request) = (self.router.clone(), request.clone());
        let task =
            tokio::spawn(async move { spread::submit(&router, &request, deadline, timeout).await });
        task.await.map_err(|_| Failure::Connection("the runtime is shutting down".into()))?
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = &self.0.router.settings;
        f.debug_struct("RedisStore")
            .field("shape", &settings.shape)
            .field("seeds", &settings.seeds)
            .finish_non_exhaustive()
    }
}
