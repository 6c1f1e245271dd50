//! The app behind the layer.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::time::{Instant, sleep, sleep_until};
use tower_weir::Decision;

const LONGEST_DELAY: Duration = Duration::from_secs(60);
const LONGEST_STREAM: Duration = Duration::from_secs(86_400);
const BETWEEN_PIECES: Duration = Duration::from_millis(100);

/// What the query asks for.
#[derive(Default)]
struct Steering {
    status: StatusCode,
    delay: Duration,
    stream: Duration,
    cost: Option<u64>,
}

/// The cost that was asked for, and the decision to report it to.
struct TrueCost(Option<(u64, Decision)>);

/// Answers 200 at once, unless the query says otherwise.
pub(super) async fn answer(mut request: Request) -> Response {
    let steering = match Steering::of(request.uri().query().unwrap_or_default()) {
        Ok(steering) => steering,
        Err(fix) => return (StatusCode::BAD_REQUEST, format!("{fix}\n")).into_response(),
    };
    let cost =
        TrueCost(steering.cost.and_then(|cost| Some((cost, request.extensions_mut().remove()?))));
    drop(request);
    if !steering.delay.is_zero() {
        sleep(steering.delay).await;
    }
    if steering.stream.is_zero() {
        cost.report().await;
        return (steering.status, format!("{}\n", steering.status)).into_response();
    }
    let plain_text = [(CONTENT_TYPE, "text/plain; charset=utf-8")];
    (steering.status, plain_text, pieces(steering.stream, cost)).into_response()
}

/// A dot on a line of its own, ten times a second. A caller who hangs up leaves the cost unreported.
fn pieces(length: Duration, cost: TrueCost) -> Body {
    let start = Instant::now();
    let end = start + length;
    Body::from_stream(stream::unfold((start, cost), move |(due, cost)| async move {
        sleep_until(due.min(end)).await;
        if due >= end {
            cost.report().await;
            return None;
        }
        Some((Ok::<_, Infallible>(".\n"), (Instant::now() + BETWEEN_PIECES, cost)))
    }))
}

impl TrueCost {
    /// It waits for the store, so that the caller's next request sees the result in any process.
    async fn report(self) {
        if let Some((cost, decision)) = self.0 {
            decision.settle(cost).await;
        }
    }
}

impl Steering {
    fn of(query: &str) -> Result<Self, &'static str> {
        let mut steering = Self::default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let millis =
                |most| value.parse().ok().map(Duration::from_millis).filter(|time| *time <= most);
            match &*name {
                // The app's own `?status=open` or `?cost=low` is no attempt to steer.
                "status" if value.parse::<u64>().is_ok() => {
                    steering.status = (value.parse().ok())
                        .filter(|status: &StatusCode| (200..600).contains(&status.as_u16()))
                        .ok_or("`status` must be from 200 to 599")?;
                }
                "cost" if value.parse().is_ok_and(f64::is_finite) => {
                    let fix = "`cost` must be a whole number from 0 to 18446744073709551615";
                    steering.cost = Some(value.parse().or(Err(fix))?);
                }
                "delay_ms" => {
                    steering.delay = millis(LONGEST_DELAY)
                        .ok_or("`delay_ms` must be a whole number from 0 to 60000")?;
                }
                "stream_ms" => {
                    steering.stream = millis(LONGEST_STREAM)
                        .ok_or("`stream_ms` must be a whole number from 0 to 86400000")?;
                }
                _ => {}
            }
        }
        Ok(steering)
    }
}
