//! Polling for a condition, in place of sleeping for a guessed time.

use std::time::{Duration, Instant};

/// Long enough for a busy CI machine. Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
const INTERVAL: Duration = Duration::from_millis(10);

/// What a polled check returns: a `bool`, or an `Option` of the value waited for.
pub trait Outcome {
    /// What the wait yields.
    type Value;

    /// `None` means "not yet".
    fn into_option(self) -> Option<Self::Value>;
}

impl Outcome for bool {
    type Value = ();

    fn into_option(self) -> Option<()> {
        self.then_some(())
    }
}

impl<T> Outcome for Option<T> {
    type Value = T;

    fn into_option(self) -> Self {
        self
    }
}

/// Polls `check` until it succeeds. Panics after 30 seconds, naming `what`.
#[track_caller]
pub fn eventually<O: Outcome>(what: &str, check: impl FnMut() -> O) -> O::Value {
    within(PATIENCE, what, check)
}

/// Like [`eventually`], where the time allowed is part of the claim.
#[track_caller]
pub fn within<O: Outcome>(limit: Duration, what: &str, mut check: impl FnMut() -> O) -> O::Value {
    let start = Instant::now();
    loop {
        assert!(start.elapsed() <= limit, "not within {limit:?}: {what}");
        if let Some(value) = check().into_option() {
            return value;
        }
        std::thread::sleep(INTERVAL);
    }
}

/// [`eventually`] for an async check. Other tasks run in the meantime.
pub async fn eventually_async<O: Outcome>(what: &str, check: impl AsyncFnMut() -> O) -> O::Value {
    within_async(PATIENCE, what, check).await
}

/// [`within`] for an async check. A check that hangs fails too.
pub async fn within_async<O: Outcome>(
    limit: Duration,
    what: &str,
    mut check: impl AsyncFnMut() -> O,
) -> O::Value {
    let poll = async {
        loop {
            if let Some(value) = check().await.into_option() {
                return value;
            }
            tokio::time::sleep(INTERVAL).await;
        }
    };
    let outcome = tokio::time::timeout(limit, poll).await;
    outcome.unwrap_or_else(|_| panic!("not within {limit:?}: {what}"))
}
