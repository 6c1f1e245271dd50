//! Where events go.

use super::AuditEvent;
use crate::{BoxError, BoxFuture};

/// Takes audit events, a batch at a time. An async closure over a `Vec` of them is one too.
///
/// ```
/// use tower_weir::BoxError;
/// use tower_weir::audit::{AuditEvent, AuditSink};
///
/// struct Stderr;
///
/// impl AuditSink for Stderr {
///     async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
///         events.iter().for_each(|event| eprintln!("{} denied {:?}", event.rule, event.subject));
///         Ok(())
///     }
/// }
/// ```
pub trait AuditSink: Send + Sync + 'static {
    /// Stores the events, and returns once they are as durable as the sink can make them.
    ///
    /// Two calls can run at once: one for queued events and one for awaited ones. A batch that
    /// fails, or takes over 30 seconds, is counted as dropped and not sent again.
    fn write(&self, events: &[AuditEvent]) -> impl Future<Output = Result<(), BoxError>> + Send;
}

impl<F, Written> AuditSink for F
where
    F: Fn(Vec<AuditEvent>) -> Written + Send + Sync + 'static,
    Written: Future<Output = Result<(), BoxError>> + Send,
{
    async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
        self(events.to_vec()).await
    }
}

pub(crate) trait ErasedSink: Send + Sync {
    fn write_boxed<'a>(&'a self, events: &'a [AuditEvent]) -> BoxFuture<'a, Result<(), BoxError>>;
}

impl<S: AuditSink> ErasedSink for S {
    fn write_boxed<'a>(&'a self, events: &'a [AuditEvent]) -> BoxFuture<'a, Result<(), BoxError>> {
        Box::pin(self.write(events))
    }
}

/// The default sink: a `tracing` event at `INFO` with the target `tower_weir::audit`.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct TracingSink;

impl TracingSink {
    /// The sink, for one of your own that also logs.
    pub fn new() -> Self {
        Self
    }
}

impl AuditSink for TracingSink {
    async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
        for event in events {
            tracing::info!(
                target: "tower_weir::audit",
                id = event.id,
                time = crate::decision::rfc3339(event.time),
                event = event.event,
                reason = %event.reason,
                rule = event.rule,
                key_type = event.key_type,
                subject = event.subject,
                user = event.user,
                tier = event.tier,
                ip = event.ip.map(tracing::field::display),
                method = event.method,
                path = event.path,
                limit_type = event.limit_type,
                current = event.current,
                max = event.max,
                retry_after = event.retry_after,
                request_id = event.request_id,
                shadow = event.shadow,
                count = event.count,
                control = event.control.as_ref().map(tracing::field::display),
            );
        }
        Ok(())
    }
}

#[cfg(feature = "redis")]
impl AuditSink for super::RedisStream {
    async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
        Ok(self.append(&events.iter().map(AuditEvent::to_json).collect::<Vec<_>>()).await?)
    }
}
