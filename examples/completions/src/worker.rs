//! Calls someone else's API no faster than it allows, however many processes share the store.

use std::time::Duration;

use tower_weir::{Call, CallError, Limiter};

/// Sends each text to `upstream` when its turn comes, and returns the answers.
pub async fn send_all<T>(
    limiter: &Limiter,
    texts: &[&str],
    upstream: impl Fn(&str) -> T,
) -> Result<Vec<T::Output>, CallError>
where
    T: Future,
{
    let mut answers = Vec::new();
    for text in texts {
        // It is refused if the turn is over `max_wait` away, or the store is down.
        while let Some(refusal) = limiter.acquire(&Call::new("upstream")).await?.refusal() {
            tracing::warn!(reason = ?refusal.reason(), "no turn at the upstream yet");
            tokio::time::sleep(refusal.retry_after().unwrap_or(Duration::from_secs(1))).await;
        }
        answers.push(upstream(text).await);
    }
    Ok(answers)
}
