//! The real layer, around a service that answers as the log says the app did.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::mem;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{Extensions, HeaderMap, Response, StatusCode};
use tower::{Layer, Service, ServiceExt};
use tower_weir::layer::RateLimit;
use tower_weir::policy::{KeyPart, OnStoreError};
use tower_weir::store::FakeClock;
use tower_weir::{Decision, Limiter, MemoryStore, Policy};

use super::Setup;
use super::request::{self, CustomParts, Logged, Names, Requests};
use crate::replay::log::Entry;

/// Plays requests against one policy.
pub(super) struct Player<'a> {
    pub(super) policy: Policy,
    requests: Requests<'a>,
    /// Two layers on one store, which differ only in the names of the claims that they read.
    plain: RateLimit<App>,
    own: RateLimit<App>,
    app: App,
    /// Those of the last request, or of its refusal. They hold its decision.
    extensions: Extensions,
    store: MemoryStore,
    capacity: usize,
}

impl<'a> Player<'a> {
    pub(super) fn new(
        policy: &Policy,
        setup: Setup<'a>,
        clock: &FakeClock,
    ) -> anyhow::Result<Self> {
        // Nobody reads the headers. A full store has to show as a refusal, so that it is counted.
        // No request waits, since the log's clock stands still until it is answered.
        let mut played = policy.to_builder().headers([]);
        for rule in policy.rules() {
            played = played.edit_rule(rule.name(), |rule| {
                rule.on_store_error(OnStoreError::Deny).max_wait(Duration::ZERO)
            });
        }
        let store = MemoryStore::builder().capacity(setup.capacity).clock(clock.clone()).build();
        let limiter = |policy: Policy| {
            let mut builder = Limiter::builder(policy)
                .store(store.clone())
                .clock(clock.clone())
                .without_audit()
                .ignore_bearer_tokens()
                .renderer(|_, _| Response::new(""));
            for part in setup.parts.all() {
                let KeyPart::Custom(name) = part else { continue };
                let wanted = name.clone();
                builder = builder.key_part(name, move |head| {
                    let CustomParts(parts) = head.extensions().get()?;
                    parts.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.clone())
                });
            }
            builder.build()
        };
        let plain = limiter(played.clone().identity(request::plain_identity()).build()?)?;
        let (own, app) = (limiter(played.build()?)?, App::default());
        Ok(Self {
            policy: policy.clone(),
            requests: Requests::new(policy, setup)?,
            plain: plain.layer().layer(app.clone()),
            own: own.layer().layer(app.clone()),
            app,
            extensions: Extensions::new(),
            store,
            capacity: setup.capacity,
        })
    }

    pub(super) async fn play(&mut self, entry: &Entry) {
        let mut request = Logged::new(entry.status);
        *request.headers_mut() = self.app.headers.take();
        *request.extensions_mut() = mem::take(&mut self.extensions);
        let layer = match self.requests.fill(&mut request, entry) {
            Names::Plain => &mut self.plain,
            Names::Policy => &mut self.own,
        };
        let Ok(layer) = layer.ready().await;
        let Ok(mut response) = layer.call(request).await;
        self.extensions =
            self.app.extensions.take().unwrap_or_else(|| mem::take(response.extensions_mut()));
    }

    /// That of the entry last played, or `None` if no rule matched it.
    pub(super) fn decision(&self) -> Option<&Decision> {
        self.extensions.get()
    }

    /// Whether the store has to give up a counter to take a new one.
    pub(super) fn is_full(&self) -> bool {
        self.store.len() >= self.capacity
    }
}

#[derive(Clone, Default)]
struct App {
    /// The maps of the last request that got in, which the next one can use without allocating.
    headers: Rc<Cell<HeaderMap>>,
    extensions: Rc<Cell<Option<Extensions>>>,
}

impl Service<Logged> for App {
    type Response = Response<()>;
    type Error = Infallible;
    type Future = Ready<Result<Response<()>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Logged) -> Self::Future {
        self.headers.set(mem::take(request.headers_mut()));
        self.extensions.set(Some(mem::take(request.extensions_mut())));
        // Where the log has no status, one that no `refund_on` or `reset_on` can name.
        let status = request.body().or_else(|| StatusCode::from_u16(999).ok());
        let mut response = Response::new(());
        *response.status_mut() = status.unwrap_or_default();
        ready(Ok(response))
    }
}
