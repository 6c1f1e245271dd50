//! The app behind the layer.

use std::time::Duration;

use http::{StatusCode, Uri};

const LONGEST_DELAY: Duration = Duration::from_secs(60);

/// Answers 200 at once, unless `?status=` or `?delay_ms=` says otherwise.
pub(super) async fn answer(uri: Uri) -> (StatusCode, String) {
    match steering(uri.query().unwrap_or_default()) {
        Ok((status, delay)) => {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            (status, format!("{status}\n"))
        }
        Err(fix) => (StatusCode::BAD_REQUEST, format!("{fix}\n")),
    }
}

fn steering(query: &str) -> Result<(StatusCode, Duration), &'static str> {
    let (mut status, mut delay) = (StatusCode::OK, Duration::ZERO);
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            // The app's own `?status=open` is no attempt to steer.
            "status" if value.parse::<u64>().is_ok() => {
                status = (value.parse().ok())
                    .filter(|status: &StatusCode| (200..600).contains(&status.as_u16()))
                    .ok_or("`status` must be from 200 to 599")?;
            }
            "delay_ms" => {
                delay = (value.parse().ok().map(Duration::from_millis))
                    .filter(|delay| *delay <= LONGEST_DELAY)
                    .ok_or("`delay_ms` must be a whole number from 0 to 60000")?;
            }
            _ => {}
        }
    }
    Ok((status, delay))
}
