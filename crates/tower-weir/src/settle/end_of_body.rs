//! What is left to do when a response's body ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame};

use super::trailers::AtTrailers;
use crate::{Decision, InFlight};

/// Dropped with a body that never ends, it frees the places too.
#[derive(Debug)]
pub(crate) struct EndOfBody {
    trailers: Option<AtTrailers>,
    places: Option<InFlight>,
}

impl EndOfBody {
    /// `None` if there is nothing to do. `unsettled` is a gRPC call's, whose status is yet to come.
    #[inline]
    pub(crate) fn new(unsettled: Option<Decision>, places: Option<InFlight>) -> Option<Box<Self>> {
        let has_work = unsettled.is_some() || places.is_some();
        has_work.then(|| Box::new(Self { trailers: unsettled.map(AtTrailers::new), places }))
    }

    /// Whether a frame has been taken from the body and not yet passed on.
    pub(crate) fn is_holding(&self) -> bool {
        self.trailers.as_ref().is_some_and(AtTrailers::is_holding)
    }

    pub(crate) fn poll_frame<B: Body<Data = Bytes>>(
        &mut self,
        mut body: Pin<&mut B>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let frame = ready!(match &mut self.trailers {
            Some(trailers) => trailers.poll_frame(body.as_mut(), context),
            None => body.as_mut().poll_frame(context),
        });
        // Before the last frame leaves, so that the caller's next request finds the place free.
        if !matches!(&frame, Some(Ok(frame)) if frame.is_data()) || body.is_end_stream() {
            self.places = None;
        }
        Poll::Ready(frame)
    }
}
