//! Reads the body of a request that meets a `body:` rule, and gives it back as it was.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use tokio::time::timeout;

use crate::BufferedBody;

const MOST_BYTES: usize = 1 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// All bodies that one limiter holds take no more than this.
const MOST_BYTES_IN_ALL: usize = 64 << 20;
/// The last quarter is kept for bodies of up to this size, so that large ones that stall cannot
/// shut out sign-ins.
const SMALL_BODY: usize = 8 << 10;

/// One body's part of the bytes that all bodies hold.
struct Share {
    of_all: Arc<AtomicUsize>,
    bytes: usize,
}

impl Share {
    fn grow_to(&mut self, bytes: usize) -> bool {
        let most = if bytes <= SMALL_BODY { MOST_BYTES_IN_ALL } else { MOST_BYTES_IN_ALL / 4 * 3 };
        let grow = |all: usize| Some(all + bytes - self.bytes).filter(|all| *all <= most);
        let has_room = self.of_all.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow).is_ok();
        if has_room {
            self.bytes = bytes;
        }
        has_room
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.of_all.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// What was read, and a body that gives the same as `body` would have. `held` counts the bytes of
/// all bodies.
pub(super) async fn read(body: Body, held: Arc<AtomicUsize>) -> (BufferedBody, Body) {
    let mut share = Share { of_all: held, bytes: 0 };
    let (mut start, mut whole) =
        (Vec::new(), Reread { start: Bytes::new(), next: None, rest: body });
    let reading = timeout(LONGEST_WAIT, whole.read_into(&mut start, &mut share));
    let is_whole = reading.await == Ok(true);
    whole.start = start.into();
    (BufferedBody::holding(is_whole.then(|| whole.start.clone()), share), Body::new(whole))
}

/// A body whose start has been read already. A shadow rule or a bypass admits a request whose body
/// could not be read to its end, and the handler still gets all of it.
struct Reread {
    start: Bytes,
    /// What ended the reading: trailers, an error, or data that there was no room for.
    next: Option<Result<Frame<Bytes>, axum::Error>>,
    rest: Body,
}

impl Reread {
    /// Returns whether all data was read.
    async fn read_into(&mut self, start: &mut Vec<u8>, share: &mut Share) -> bool {
        if self.rest.size_hint().lower() > MOST_BYTES as u64 {
            return false;
        }
        while let Some(frame) = poll_fn(|cx| Pin::new(&mut self.rest).poll_frame(cx)).await {
            match frame.as_ref().ok().and_then(Frame::data_ref) {
                Some(data) if make_room(start, data.len(), share) => start.extend_from_slice(data),
                _ => return self.next.insert(frame).as_ref().is_ok_and(Frame::is_trailers),
            }
        }
        // Not every body may be polled again after its end.
        self.rest = Body::empty();
        true
    }

    fn unsent(&self) -> usize {
        let next = self.next.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        self.start.len() + next.map_or(0, Bytes::len)
    }
}

/// Room is taken as bytes arrive, never for what a caller only announces.
fn make_room(buffer: &mut Vec<u8>, more: usize, share: &mut Share) -> bool {
    let needed = buffer.len() + more;
    if needed <= buffer.capacity() {
        return true;
    }
    let room = needed.next_power_of_two();
    let has_room = needed <= MOST_BYTES && share.grow_to(room);
    if has_room {
        buffer.reserve_exact(room - buffer.len());
    }
    has_room
}

impl http_body::Body for Reread {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if !self.start.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.start)))));
        }
        match self.next.take() {
            None => Pin::new(&mut self.rest).poll_frame(context),
            next => Poll::Ready(next),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.next.is_none() && self.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let (rest, unsent, mut hint) =
            (self.rest.size_hint(), self.unsent() as u64, SizeHint::new());
        hint.set_lower(rest.lower().saturating_add(unsent));
        rest.upper().inspect(|upper| hint.set_upper(upper.saturating_add(unsent)));
        hint
    }
}
