//! A route that shows callers their own usage.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use serde::Serialize;
use tokio::time::Instant;
use tower_weir_core::Action;

use super::Limiter;
use crate::decision::{Backend, Standing};
use crate::identity::Input;
use crate::matching::Match;
use crate::policy::KeyPart;
use crate::{Decision, LimitStatus, Refusal, RequestHead, response};

/// Keeps each call to the store short, however large the policy.
const RULES_AT_ONCE: usize = 32;

#[derive(Serialize)]
struct Usage<'a> {
    tier: Option<&'a str>,
    limits: Vec<LimitStatus<'a>>,
}

impl Limiter {
    /// A `GET` route that answers `{"tier": …, "limits": […]}` with a [`LimitStatus`] for each of
    /// the caller's limits, and spends none of them. Needs the `axum` feature.
    ///
    /// It leaves out shadow rules, and rules keyed by `global`, a route, or a path or query
    /// parameter. A layer around it still charges it to any rule that matches its path.
    ///
    /// ```
    /// # use tower_weir::{Limiter, Policy, policy::Rule};
    /// # let policy = Policy::builder().rule(Rule::new("api").matches("*").limit("5/minute")).build()?;
    /// # let limiter = Limiter::builder(policy).build()?;
    /// let app: axum::Router = axum::Router::new()
    ///     .layer(limiter.layer())
    ///     .route("/usage", limiter.usage_handler());
    /// # Ok::<(), tower_weir::policy::PolicyError>(())
    /// ```
    pub fn usage_handler<S: Clone + Send + Sync + 'static>(&self) -> MethodRouter<S> {
        let limiter = self.clone();
        get(move |parts: Parts| async move { limiter.usage(&parts).await })
    }

    async fn usage(&self, parts: &Parts) -> Response {
        let (active, head) = (self.0.active.get(), RequestHead::from(parts));
        // A rule's own cost is that of its routes, and a function for it may not expect this one.
        let input = Input { cost: Some(1), ..Input::of(head, &[]) };
        let timeout = active.policy.settings.store_timeout;
        let deadline = Instant::now() + timeout;
        let who = active.identifier.identify(&input, deadline - timeout / 4).await;

        // With these a caller could name someone else's counter, or has none of its own.
        let is_own = |part: &KeyPart| {
            !matches!(
                part,
                KeyPart::Global
                    | KeyPart::Route
                    | KeyPart::Param(_)
                    | KeyPart::Pair(_)
                    | KeyPart::Query(_)
            )
        };
        let rules = (0..)
            .zip(active.policy.rules())
            .filter(|(_, rule)| !rule.shadow && rule.key.iter().all(is_own));
        let matches: Vec<_> = rules.map(|(rule, _)| Match { rule, by: None }).collect();

        let mut all = Decision { caller: who.caller.clone(), ..Decision::default() };
        for matches in matches.chunks(RULES_AT_ONCE) {
            let mut some = Decision::default();
            active.plan(&Input { matches, ..input }, &who, Action::Peek, &mut some);
            some.items.retain(|item| !matches!(item.standing, Standing::Missing(_)));
            let backend = &active.parts.backend;
            let now = Instant::now();
            if let Some(mut reply) = backend.ask(&some, Action::Peek, deadline - now) {
                backend.absorb(&mut some, &Backend::wait(&mut reply, now, deadline).await);
            }
            backend.fall_back(&mut some, Action::Peek);
            let failed = some.items.iter().filter(|item| matches!(item.standing, Standing::Failed));
            let refusal = failed.filter_map(|item| Refusal::of(item, "")).next().map(Box::new);
            let outage = Decision { refusal, ..Decision::default() };
            if let Some(refusal) = response::refuse(&outage, &head, active.parts.renderer.as_ref())
            {
                return refusal.map(Body::from);
            }
            all.items.extend(some.items);
        }
        let body =
            serde_json::to_string(&Usage { tier: all.tier(), limits: all.limits().collect() })
                .unwrap_or_default();
        ([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], body).into_response()
    }
}
