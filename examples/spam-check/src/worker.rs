//! Classifies a user's inbox with no request, out of the budget that `POST /classify` uses.

use std::time::SystemTime;

use tower_weir::{Call, CallError, Caller, Limiter};

/// What one pass over an inbox did.
#[derive(Debug, PartialEq, Eq)]
pub struct Scan {
    /// Whether each message is spam, for as many as the budget covered.
    pub verdicts: Vec<bool>,
    /// The tightest limit afterwards, if there is any.
    pub budget: Option<Budget>,
}

/// Where a user's limit stands.
#[derive(Debug, PartialEq, Eq)]
pub struct Budget {
    /// The most that the user may spend.
    pub limit: u64,
    /// What is left of that.
    pub remaining: u64,
    /// When it is whole again.
    pub reset_at: SystemTime,
}

/// Classifies as much of the inbox as its owner has budget for, and then charges for that.
///
/// Requests can spend in between, so the total may overshoot. Where it must not, use
/// [`Limiter::check`] before the work.
pub async fn scan(limiter: &Limiter, owner: Caller, inbox: &[&str]) -> Result<Scan, CallError> {
    let call = Call::new("classify").with_caller(owner);
    let affordable = limiter.peek(&call).await?.tightest().map(|limit| limit.remaining());
    let covered = inbox.iter().zip(0..affordable.unwrap_or(u64::MAX));
    let verdicts: Vec<_> = covered.map(|(text, _)| crate::is_spam(text)).collect();

    let after = limiter.record(&call.with_cost(verdicts.len() as u64)).await?;
    let budget = after.tightest().map(|limit| Budget {
        limit: limit.max(),
        remaining: limit.remaining(),
        reset_at: limit.reset_at(),
    });
    Ok(Scan { verdicts, budget })
}
