//! The store itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;
use tower_weir_core::{
    Action, Capability, Clock, ControlStore, Health, Operation, Outcome, Reply, Store, StoreError,
    SystemClock,
};

use crate::control::RedisControls;
use crate::delivery::Delivery;
use crate::denials::{Denials, Ticket};
use crate::error::ConnectError;
use crate::failure::Failure;
use crate::password::{Password, Supplier};
use crate::places::{self, Places};
use crate::request::Request;
use crate::router::Router;
use crate::settings::Settings;
use crate::{check, discovery};

/// Counters in Redis 6.2 or later, or Valkey. Clones share the connections.
///
/// Each decision is one atomic script call on the server's clock. Requests that are waiting at
/// the same moment share a call, as far as the server keeps their keys together. Nothing that may have run is ever sent again.
#[derive(Clone)]
pub struct RedisStore(pub(crate) Arc<RedisStoreState>);

pub(crate) struct RedisStoreState {
    pub(crate) router: Arc<Router>,
    /// Where its tasks run.
    runtime: Handle,
    denials: Denials,
    places: Arc<Places>,
}

impl RedisStore {
    /// Connects to the Redis at `url`, on the current Tokio runtime.
    ///
    /// | Shape | URL |
    /// |---|---|
    /// | One server, a proxy, or a service with one endpoint | `redis://USER:PASSWORD@HOST:6379/DB` |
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

    /// Like [`connect`](Self::connect), for a password that changes, such as an IAM token.
    ///
    /// `password` is called at the start, when Redis refuses the last password, and every five
    /// seconds while the store is in use, so it should keep a token that is dear to make. Open
    /// connections sign in again with each new one. If it fails, the last password serves on, and
    /// its error is logged.
    ///
    /// ```no_run
    /// use tower_weir_redis::RedisStore;
    ///
    /// # async fn connect() -> Result<(), tower_weir_redis::ConnectError> {
    /// let token = || async { std::fs::read_to_string("/run/secrets/redis-token") };
    /// let store = RedisStore::connect_with_password("rediss://app@cache.internal", token).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL, or a file that it names, cannot be used, or if it has a password of its own.
    pub async fn connect_with_password<F, E>(
        url: &str,
        password: impl Fn() -> F + Send + Sync + 'static,
    ) -> Result<Self, ConnectError>
    where
        F: Future<Output = Result<String, E>> + Send + 'static,
        E: fmt::Display,
    {
        let mut settings = Settings::parse(url)?;
        if settings
            .login
            .password
            .as_ref()
            .and_then(Password::last_known)
            .is_some_and(|own| !own.is_empty())
        {
            return Err(ConnectError(
                "it has a password, and so does the function; leave it out of the URL".into(),
            ));
        }
        let supplier = Supplier::new(Box::new(move || {
            let fetching = password();
            Box::pin(async move { fetching.await.map_err(|error| error.to_string()) })
        }));
        // A first token can take longer than a server is given to connect. A failure comes up again there.
        let _ = supplier.newer_than(Instant::now()).await;
        settings.login.password = Some(Password::Changing(supplier));
        Ok(Self::start(settings).await)
    }

    /// Tries, on every primary, each command that counters under `namespace` need. No counter changes.
    ///
    /// Returns advice, in words for people, on what works but had better be changed.
    ///
    /// # Errors
    ///
    /// If some requests would fail. The text names the cause and the fix.
    pub async fn check(&self, namespace: &str) -> Result<Vec<String>, StoreError> {
        self.0.router.settings.activity.note_use();
        check::run(&self.0.router, namespace).await.map_err(Failure::into_error)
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
        Self(Arc::new(RedisStoreState {
            runtime: Handle::current(),
            places: Places::new(router.clone()),
            router,
            denials,
        }))
    }
}

impl Store for RedisStore {
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        self.0.router.settings.activity.note_use();
        let request = match Request::new(operation) {
            Ok(request) if request.parts.is_empty() => {
                return Reply::ready(Ok(Outcome::new(SystemClock.now(), [])));
            }
            Ok(request) if request.action == Action::Release => {
                let release = self.0.places.release(&request, operation.entries());
                return Reply::pending(async move { release.await.map_err(Failure::into_error) });
            }
            Ok(request) => request,
            Err(error) => return Reply::ready(Err(error)),
        };
        let ticket = match self.0.denials.recall(&request) {
            Ok(denial) => return Reply::ready(Ok(denial)),
            Err(ticket) => ticket,
        };
        let timeout = operation.timeout().min(Duration::from_secs(3_600));
        let shared = self.0.clone();
        if request.action == Action::Charge && operation.entries().iter().any(places::takes_place) {
            let charge = shared.places.charge(&request, operation.entries(), timeout);
            return Reply::pending(async move { shared.learn(request, ticket, charge.await) });
        }
        let delivery = Delivery::start(&shared.router, &request, ticket.sent + timeout, timeout);
        Reply::pending(async move {
            let answer = delivery.finish(&shared.router, &request).await;
            shared.learn(request, ticket, answer)
        })
    }

    fn supports(&self, capability: Capability) -> bool {
        matches!(
            capability,
            Capability::LocalCalendar | Capability::InFlight | Capability::Patience
        )
    }

    fn controls(&self, namespace: &str) -> Option<Arc<dyn ControlStore>> {
        Some(Arc::new(RedisControls::start(self.0.router.clone(), namespace, &self.0.runtime)))
    }

    fn health(&self) -> Health {
        self.0.router.settings.activity.note_use();
        self.0.router.health()
    }
}

impl RedisStoreState {
    #[inline]
    fn learn(
        &self,
        request: Arc<Request>,
        ticket: Ticket,
        answer: Result<Outcome, Failure>,
    ) -> Result<Outcome, StoreError> {
        answer
            .inspect(|outcome| self.denials.learn(request, ticket, outcome))
            .map_err(Failure::into_error)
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
