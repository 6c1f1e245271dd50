//! A model endpoint whose plans limit requests a minute, tokens a minute and streams at once, and a
//! worker that keeps to someone else's limit.

pub mod worker;

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::response::sse::{Event, Sse};
use axum::routing::post;
use futures_util::{Stream, StreamExt, stream};
use tower_weir::policy::PolicyError;
use tower_weir::{Decision, Limiter, Policy};

/// `limits.yml`.
pub fn policy() -> Result<Policy, PolicyError> {
    Policy::from_yaml(include_str!("../limits.yml"))
}

/// The app.
pub fn app(limiter: &Limiter) -> Router {
    Router::new()
        .route("/v1/completions", post(complete))
        .route("/usage", limiter.usage_handler())
        .layer(limiter.axum_layer())
}

/// The layer keeps the request's place until the stream ends, so only the tokens need code.
async fn complete(
    decision: Decision,
    prompt: String,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, (StatusCode, &'static str)> {
    let words: Vec<_> = prompt.split_whitespace().map(str::to_owned).collect();
    if words.is_empty() {
        return Err((StatusCode::UNPROCESSABLE_ENTITY, "send a prompt as the body\n"));
    }
    let mut meter = Meter { decision, tokens: words.len() as u64 };
    Ok(Sse::new(model(words).map(move |token| {
        meter.count_one();
        Ok(Event::default().data(token))
    })))
}

/// Stands in for a model: it says the prompt backwards, a word at a time.
fn model(words: Vec<String>) -> impl Stream<Item = String> {
    stream::iter(words.into_iter().rev()).then(async |word| {
        tokio::time::sleep(Duration::from_millis(20)).await;
        word
    })
}

/// Counts the tokens read and written, and reports them when the stream is dropped. That covers a
/// caller who hangs up just before the end, and would otherwise pay only the estimate.
struct Meter {
    decision: Decision,
    tokens: u64,
}

impl Meter {
    fn count_one(&mut self) {
        self.tokens += 1;
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.decision.settle(self.tokens);
    }
}
