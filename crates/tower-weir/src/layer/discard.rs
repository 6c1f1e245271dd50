//! Reads and drops the body of a refused request, so that the refusal arrives.
//!
//! hyper closes an HTTP/1 connection whose request body was dropped unread. A proxy that is still
//! writing then gets a reset, and answers 502 whatever response was on its way.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Request, Response, Version};
use http_body::Body as _;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::respond;

/// How long a refusal waits for the end of the body.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// How long and how much is read in all, most of it after the refusal has left.
const LONGEST_READ: Duration = Duration::from_secs(5);
const MOST_BYTES: u64 = 16 << 20;
/// How long the connection stays open, unread, once that much has come. It gives the sender time
/// to read the refusal before the reset.
const GRACE: Duration = Duration::from_millis(500);

/// In a response's extensions, which the server drops once it has written the head.
#[derive(Clone)]
struct UntilSent(
    #[expect(dead_code, reason = "dropping it is the signal")] Arc<oneshot::Sender<()>>,
);

pub(super) async fn before_refusing(
    request: Request<Body>,
    mut refusal: Response<Bytes>,
) -> Response<Bytes> {
    let (parts, body) = request.into_parts();
    // A gRPC client may send nothing more until it has heard back, and takes an early end in stride.
    if body.is_end_stream() || parts.version >= Version::HTTP_2 && respond::is_grpc(&parts.headers)
    {
        return refusal;
    }
    // The server says "continue" when the body is first read, unless it has answered by then.
    let is_unsolicited = !parts.headers.contains_key(EXPECT);
    let is_worth_the_wait = is_unsolicited && body.size_hint().lower() <= MOST_BYTES;
    let mut unread = Unread { body, bytes_left: MOST_BYTES };
    if is_worth_the_wait && timeout(LONGEST_WAIT, unread.read_to_end()).await == Ok(true) {
        return refusal;
    }

    // The connection may end in the middle of this body, so it must not be used again.
    if parts.version < Version::HTTP_2 {
        refusal.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    let (sending, sent) = oneshot::channel();
    refusal.extensions_mut().insert(UntilSent(Arc::new(sending)));
    tokio::spawn(timeout(LONGEST_READ - LONGEST_WAIT, async move {
        let _ = sent.await;
        if !unread.read_to_end().await {
            sleep(GRACE).await;
        }
    }));
    refusal
}

struct Unread {
    body: Body,
    bytes_left: u64,
}

impl Unread {
    /// Returns whether the body ended, or its sender went away, within the bytes left.
    async fn read_to_end(&mut self) -> bool {
        while !self.body.is_end_stream() {
            if self.bytes_left == 0 {
                return false;
            }
            let Some(Ok(frame)) = poll_fn(|cx| Pin::new(&mut self.body).poll_frame(cx)).await
            else {
                break;
            };
            let bytes = frame.data_ref().map_or(0, Bytes::len).max(1);
            self.bytes_left = self.bytes_left.saturating_sub(bytes as u64);
        }
        true
    }
}
