//! Everything about a limiter that a policy file cannot say.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use serde::Serialize;
use tower_weir_core::{Clock, MemoryStore, Store, SystemClock};

use super::{CompiledPolicy, Limiter, LimiterState, PolicyInForce, Wiring};
use crate::audit::{AuditSink, Auditor, ErasedSink, TracingSink};
use crate::identity::{ClaimsReader, CustomParts, IdentitySources, Lookups};
use crate::plan::CostFn;
use crate::policy::{PolicyError, Problem};
use crate::report::{Listeners, NearLimitHook};
use crate::respond::Renderer;
use crate::store::GuardedStore;
use crate::{NearLimit, Policy, Refusal, RequestHead, Resolver, metrics};

/// Sets a [`Limiter`] up. Hooks run on the request's own task, so they must not block.
#[must_use]
pub struct LimiterBuilder {
    policy: Policy,
    store: Option<Box<dyn Store>>,
    clock: Option<Arc<dyn Clock>>,
    sink: Option<Box<dyn ErasedSink>>,
    audit_timeout: Duration,
    claims: Vec<ClaimsReader>,
    resolvers: Vec<Resolver>,
    custom: CustomParts,
    costs: HashMap<String, CostFn>,
    on_near_limit: Option<NearLimitHook>,
    renderer: Option<Renderer>,
    verify_tokens: bool,
    #[cfg(feature = "watch")]
    watch: bool,
}

impl LimiterBuilder {
    pub(super) fn new(policy: Policy) -> Self {
        Self {
            policy,
            store: None,
            clock: None,
            sink: Some(Box::new(TracingSink)),
            audit_timeout: Duration::from_secs(2),
            claims: Vec::new(),
            resolvers: Vec::new(),
            custom: CustomParts::new(),
            costs: HashMap::new(),
            on_near_limit: None,
            renderer: None,
            verify_tokens: true,
            #[cfg(feature = "watch")]
            watch: false,
        }
    }

    /// Where counters are kept; in a [`MemoryStore`] unless set.
    pub fn store(self, store: impl Store) -> Self {
        Self { store: Some(Box::new(store)), ..self }
    }

    /// The clock for the default store, local counters, tokens, caches and audit events; the
    /// system's unless set. A store given to [`store`](Self::store) keeps its own.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Arc::new(clock)), ..self }
    }

    /// Where audit events go; to [`TracingSink`] unless set.
    pub fn audit(self, sink: impl AuditSink) -> Self {
        Self { sink: Some(Box::new(sink)), ..self }
    }

    /// Makes no audit events, whatever the policy says.
    pub fn without_audit(self) -> Self {
        Self { sink: None, ..self }
    }

    /// How long a refusal under `wait: true` waits for the sink; two seconds unless set. After
    /// that the event goes to the error log and the refusal leaves.
    pub fn audit_timeout(self, timeout: Duration) -> Self {
        Self { audit_timeout: timeout, ..self }
    }

    /// Reads claims from the request extension of type `T`, which the app's auth layer leaves
    /// once it has verified them. [`Claims`](crate::Claims) are read with no need for this.
    pub fn claims_from<T: Serialize + Send + Sync + 'static>(mut self) -> Self {
        self.claims.push(|extensions, wanted| wanted.read(extensions.get::<T>()?));
        self
    }

    /// Leaves the policy's `identity.jwt` unused, so that no key is needed and bearer tokens give
    /// no identity. It is for tools that try a policy away from its secrets.
    pub fn ignore_bearer_tokens(self) -> Self {
        Self { verify_tokens: false, ..self }
    }

    /// Adds a resolver. They run in order, each seeing what the earlier ones found.
    pub fn resolver(mut self, resolver: Resolver) -> Self {
        self.resolvers.push(resolver);
        self
    }

    /// Registers the function behind the key part `custom:NAME`. Its value is stored and audited
    /// as it is, so it should be no secret.
    pub fn key_part(
        mut self,
        name: &str,
        value: impl Fn(&RequestHead<'_>) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.custom.insert(name.to_owned(), Box::new(value));
        self
    }

    /// Computes the cost of each request under one rule, in the place of its `cost` or its estimate.
    pub fn cost(
        mut self,
        rule: &str,
        cost: impl Fn(&RequestHead<'_>) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.costs.insert(rule.to_ascii_lowercase(), Arc::new(cost));
        self
    }

    /// Calls `hook` when a subject comes near a limit: once for each window, across all processes
    /// that share the store. A sliding window or a bucket tells again only after it has emptied.
    pub fn on_near_limit(self, hook: impl Fn(NearLimit) + Send + Sync + 'static) -> Self {
        Self { on_near_limit: Some(Box::new(hook)), ..self }
    }

    /// Makes the status, headers and body of each refusal that is not gRPC. The layer then adds
    /// `Retry-After`, `Cache-Control` and the limit headers.
    pub fn renderer<B: Into<Bytes>>(
        self,
        render: impl Fn(&Refusal, &RequestHead<'_>) -> Response<B> + Send + Sync + 'static,
    ) -> Self {
        Self {
            renderer: Some(Box::new(move |refusal, head| render(refusal, head).map(Into::into))),
            ..self
        }
    }

    /// [Reloads](Limiter::reload) the policy from its file within a second of any change, for as
    /// long as the limiter lives. Changes made in code to the first policy are not made again.
    /// Needs the `watch` feature.
    #[cfg(feature = "watch")]
    pub fn watch_file(self) -> Self {
        Self { watch: true, ..self }
    }

    /// Makes the limiter. Install a `metrics` recorder before this, if there is to be one.
    ///
    /// # Errors
    ///
    /// If the policy's keys cannot be read, or it and the code name something the other lacks.
    pub fn build(self) -> Result<Limiter, PolicyError> {
        let clock = self.clock.clone().unwrap_or_else(|| Arc::new(SystemClock));
        let store = self.store.unwrap_or_else(|| {
            let memory =
                self.clock.into_iter().fold(MemoryStore::builder(), |it, own| it.clock(own));
            Box::new(memory.build())
        });
        let resolvers = self.resolvers.into_iter().map(|it| Lookups::new(it, clock.clone()));
        let wiring = Arc::new(Wiring {
            sources: Arc::new(IdentitySources {
                claims: self.claims,
                resolvers: resolvers.collect(),
                custom: self.custom,
                verify_tokens: self.verify_tokens,
                clock: clock.clone(),
            }),
            costs: self.costs,
            store: Arc::new(GuardedStore::new(store, clock)),
            waiting: Default::default(),
            renderer: self.renderer,
            listeners: Arc::new(Listeners {
                auditor: self.sink.map(|sink| Auditor::new(sink, self.audit_timeout)),
                on_near_limit: self.on_near_limit,
                policy_is_stale: false.into(),
            }),
        });
        let mut resolved = wiring.sources.resolvers.iter().map(Lookups::part);
        if let Some(name) = resolved.find_map(|part| wiring.unregistered(part)) {
            let fix = format_args!(
                "a resolver reads `custom:{name}`; register it with `LimiterBuilder::key_part`"
            );
            return Err(Problem::new("", fix).into());
        }
        let compiled = CompiledPolicy::new(self.policy, &wiring, None)?;
        compiled.start_leasing();
        let policy = PolicyInForce::new(compiled);

        metrics::describe();
        let limiter = Limiter(Arc::new(LimiterState {
            policy,
            wiring,
            #[cfg(feature = "axum")]
            buffered: Arc::default(),
            attached: Default::default(),
        }));
        #[cfg(feature = "watch")]
        if self.watch {
            super::watch::start(&limiter)?;
        }
        Ok(limiter)
    }
}

impl fmt::Debug for LimiterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimiterBuilder").field("store", &self.store).finish_non_exhaustive()
    }
}
