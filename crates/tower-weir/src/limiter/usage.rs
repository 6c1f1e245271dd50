//! A route that shows callers their own usage.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use serde::Serialize;
use tokio::time::Instant;
use tower_weir_core::Action;

use super::Limiter;
use crate::attempt::Attempt;
use crate::decision::Circumstances;
use crate::matching::Match;
use crate::plan::{RulePlan, Treatment};
use crate::policy::{KeyPart, Rule};
use crate::store::GuardedStore;
use crate::{Decision, LimitStatus, Refusal, RequestHead, ask, respond};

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
    /// It leaves out shadow rules, and rules keyed by `global`, a route, a path or query parameter,
    /// or the host alone. A layer around it still charges it to any rule that matches its path.
    ///
    /// ```
    /// # use tower_weir::{Limiter, Policy, policy::Rule};
    /// # let policy = Policy::builder().rule(Rule::new("api").matches("*").limit("5/minute")).build()?;
    /// # let limiter = Limiter::builder(policy).build()?;
    /// let app: axum::Router = axum::Router::new()
    ///     .layer(limiter.axum_layer())
    ///     .route("/usage", limiter.usage_handler());
    /// # Ok::<(), tower_weir::policy::PolicyError>(())
    /// ```
    pub fn usage_handler<S: Clone + Send + Sync + 'static>(&self) -> MethodRouter<S> {
        let limiter = self.clone();
        get(move |parts: Parts| async move { limiter.usage(&parts).await })
    }

    async fn usage(&self, parts: &Parts) -> Response {
        let (policy, head) = (self.0.policy.get(), RequestHead::from(parts));
        // A rule's own cost is that of its routes, and a function for it may not expect this one.
        let attempt = Attempt { cost: Some(1), ..Attempt::of_request(Action::Peek, head) };
        let (store, timeout) = (&policy.wiring.store, policy.store_timeout());
        let deadline = Instant::now() + timeout;
        policy.catch_up().await;
        let caller = policy.identifier.identify(&attempt, &[], deadline - timeout / 4).await;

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
        // Anyone can name a host, so only another part makes such a counter the caller's.
        let is_shown = |rule: &Rule| rule.key != [KeyPart::Host] && rule.key.iter().all(is_own);
        let rules = (0..).zip(policy.policy.rules());
        let rules = rules.filter(|(_, rule)| !rule.shadow && is_shown(rule));
        let matches: Vec<_> = rules.map(|(rule, _)| Match::new(rule, None)).collect();

        let mut rules = Vec::new();
        for matches in matches.chunks(RULES_AT_ONCE) {
            let mut plan = policy.planner.plan(&attempt, matches, &caller);
            plan.retain(|rule| !matches!(rule.treatment, Treatment::Missing(_)));
            let now = Instant::now();
            let mut reply = ask::send(store, &plan, Action::Peek, deadline - now);
            let answer = match reply.take_ready() {
                Some(answer) => answer,
                None => GuardedStore::wait(reply, now, deadline).await,
            };
            // This route shows a block and does not enforce it, so an outage is an outage for all.
            if answer.is_err() {
                plan.iter_mut().for_each(RulePlan::forget_block);
            }
            let some = ask::receive(store, &plan, Action::Peek, &answer);
            let mut failed = some.iter().filter(|rule| rule.has_failed());
            let refusal = failed.find_map(|rule| Refusal::of(rule, ""));
            let outage = Circumstances { refusal, ..Circumstances::default() };
            let outage = Decision::new(Arc::default(), None, Some(Arc::new(outage)));
            if let Some(refusal) = respond::refuse(&outage, &head, policy.wiring.renderer.as_ref())
            {
                return refusal.map(Body::from);
            }
            rules.extend_from_slice(&some);
        }
        let all = Decision::new(rules.into(), caller.known, None);
        let body =
            serde_json::to_string(&Usage { tier: all.tier(), limits: all.limits().collect() })
                .unwrap_or_default();
        ([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], body).into_response()
    }
}
