//! The event of an override or block that is made or ended.

use std::time::SystemTime;

use super::{AuditEvent, Auditor};
use crate::Reason;
use crate::control::{Control, ControlKind};

impl AuditEvent {
    /// It fills each field of a denial, so that every reader of format 1 takes it, and stands for none.
    pub(crate) fn of_change(control: Control, is_lift: bool, time: SystemTime) -> Self {
        let (event, reason) = match control.kind {
            ControlKind::Override => ("RATE_LIMIT_OVERRIDE", Reason::LimitExceeded),
            ControlKind::Block => ("RATE_LIMIT_BLOCK", Reason::Banned),
        };
        Self {
            id: uuid::Uuid::now_v7().to_string(),
            time,
            event: if is_lift { "RATE_LIMIT_LIFT" } else { event }.to_owned(),
            reason,
            rule: control.rule.clone().unwrap_or_else(|| "*".into()),
            key_type: control.subject.split(':').next().unwrap_or_default().to_owned(),
            subject: Some(control.subject.clone()),
            user: None,
            tier: None,
            ip: None,
            method: None,
            path: None,
            limit_type: None,
            current: None,
            max: None,
            retry_after: None,
            request_id: None,
            shadow: false,
            count: 0,
            control: Some(Box::new(control)),
        }
    }
}

impl Auditor {
    /// Returns whether the sink took the event in time. If not, the error log has it.
    pub(crate) async fn store_change(&self, event: AuditEvent) -> bool {
        let delivery = self.deliver(std::slice::from_ref(&event));
        let is_stored = tokio::time::timeout(self.wait_limit, delivery).await.unwrap_or(false);
        if !is_stored {
            tracing::error!(record = %event.to_json(), "the audit event of a change could not be stored");
        }
        is_stored
    }
}
