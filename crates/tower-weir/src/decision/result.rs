//! A refusal as an error, for `?`.

use std::fmt;

use super::{Decision, Refusal};

impl Decision {
    /// The decision if it allows, else its refusal. An Axum handler can return either.
    ///
    /// ```
    /// use axum::extract::State;
    /// use axum::response::IntoResponse;
    /// use tower_weir::{Call, CallError, Limiter};
    ///
    /// async fn export(State(limiter): State<Limiter>) -> Result<impl IntoResponse, CallError> {
    ///     let decision = limiter.check(&Call::new("exports")).await?.into_result()?;
    ///     Ok((decision, "started"))
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If the request may not go on.
    #[expect(clippy::result_large_err, reason = "a box around it would be no response to Axum")]
    pub fn into_result(self) -> Result<Self, Refusal> {
        match self.refusal() {
            Some(refusal) => Err(refusal.clone()),
            None => Ok(self),
        }
    }
}

/// Writes the [message](Refusal::message), which callers may see.
impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
    }
}

impl std::error::Error for Refusal {}
