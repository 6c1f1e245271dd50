//! `refund_on` and `reset_on` for a gRPC call whose status comes after its messages.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame};
use tokio::task::JoinHandle;

use crate::{Decision, respond};

/// A call that ends with no trailers keeps its charge.
#[derive(Debug)]
pub(super) struct AtTrailers {
    decision: Option<Decision>,
    /// The trailers wait for the store, so that the caller's next call sees the result.
    held: Option<(JoinHandle<Decision>, Frame<Bytes>)>,
}

impl AtTrailers {
    pub(super) fn new(decision: Decision) -> Self {
        Self { decision: Some(decision), held: None }
    }

    pub(super) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    pub(super) fn poll_frame<B: Body<Data = Bytes>>(
        &mut self,
        mut body: Pin<&mut B>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        loop {
            if let Some((settling, _)) = &mut self.held {
                let _ = ready!(Pin::new(settling).poll(context));
                return Poll::Ready(self.held.take().map(|(_, trailers)| Ok(trailers)));
            }
            let frame = match ready!(body.as_mut().poll_frame(context)) {
                Some(Ok(frame)) => frame,
                other => return Poll::Ready(other),
            };
            let status = frame.trailers_ref().and_then(respond::grpc_status);
            match status.and_then(|status| Some(super::by_status(self.decision.take()?, status))) {
                Some(settling) => self.held = Some((tokio::spawn(settling), frame)),
                None => return Poll::Ready(Some(Ok(frame))),
            }
        }
    }
}
