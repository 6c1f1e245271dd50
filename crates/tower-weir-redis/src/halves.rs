//! An entry whose counters and places cannot share a call, as while their Cluster slot is half moved.
//!
//! The place is taken first, then the counters are charged, and a denial frees the place again.

use std::sync::Arc;

use tokio::time::Instant;
use tower_weir_core::{Action, Limit, Outcome};

use crate::claim::{Claim, Source};
use crate::failure::Failure;
use crate::request::{Part, Plan, Request};
use crate::router::Router;

/// Like [`Router::submit`], in two calls if it must be.
pub(crate) async fn submit(
    router: &Router,
    request: &Arc<Request>,
    deadline: Instant,
) -> Result<Outcome, Failure> {
    match (router.submit(request, deadline).await, &request.parts[..]) {
        (Err(Failure::Split), [part @ Part { claim: Some(claim), .. }]) if part.has_two_keys() => {
            Box::pin(in_turn(router, request.action, part, claim, deadline)).await
        }
        (answer, _) => answer,
    }
}

async fn in_turn(
    router: &Router,
    action: Action,
    part: &Part,
    claim: &Claim,
    deadline: Instant,
) -> Result<Outcome, Failure> {
    let send = async |action, part: Part| {
        router.submit(&Arc::new(Request { action, parts: [part].into() }), deadline).await
    };
    let limits = part.plan.limits.iter().copied().filter(Limit::is_in_flight).collect();
    let places = Part {
        key: claim.key().unwrap_or_default().into(),
        plan: Plan { limits, ..Plan::default() },
        claim: part.claim.clone(),
    };
    let first = send(action, places.clone()).await?;
    let Some(verdict) = first.verdicts().first() else { return Ok(first) };
    let has_taken = action == Action::Charge && verdict.is_charged() && claim.ticket().is_some();
    let in_use = verdict.usages().first().map_or(0, |usage| usage.used() - u64::from(has_taken));

    let counted = Claim { source: Source::Counted(in_use), ..claim.clone() };
    let outcome = send(action, Part { claim: Some(counted.into()), ..part.clone() }).await?;
    if has_taken && !outcome.verdicts().iter().all(|verdict| verdict.is_charged()) {
        send(Action::Release, places).await?;
    }
    Ok(outcome)
}
