//! The audit record, format 1.

use std::fmt::Write;
use std::net::IpAddr;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tower_weir_core::Clock;

use crate::control::Control;
use crate::identity::IdentifiedCaller;
use crate::plan::RulePlan;
use crate::{Reason, Refusal, RequestHead};

/// One denial, several like ones, or a change to the [overrides and blocks](crate::control). As JSON
/// it has every field but an absent `control`, with `null` for what is absent.
///
/// Text that came from the caller is cut to a bounded length and is otherwise as it was sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AuditEvent {
    /// A UUID.
    pub id: String,
    /// When the first of the denials happened; RFC 3339 in JSON.
    #[serde(with = "crate::time_text")]
    pub time: SystemTime,
    /// The rule's name for its events.
    pub event: String,
    /// Why the request was refused.
    pub reason: Reason,
    /// The rule that refused it.
    pub rule: String,
    /// The kind of key, like `user`, `ip` or `user+route`.
    pub key_type: String,
    /// Whose counter it was, like `user:alice`.
    pub subject: Option<String>,
    /// The user, whatever the key.
    pub user: Option<String>,
    /// The tier whose limits applied, else the caller's own.
    pub tier: Option<String>,
    /// The whole client address.
    pub ip: Option<IpAddr>,
    /// The request's method.
    pub method: Option<String>,
    /// The request's path, without the query.
    pub path: Option<String>,
    /// As in [`Refusal::limit_type`].
    pub limit_type: Option<String>,
    /// As in [`Refusal::current`].
    pub current: Option<u64>,
    /// As in [`Refusal::max`].
    pub max: Option<u64>,
    /// As in [`Refusal::retry_after`], in seconds.
    pub retry_after: Option<u64>,
    /// The request's `x-request-id`.
    pub request_id: Option<String>,
    /// Whether the rule is a shadow, so that it did not in fact refuse.
    pub shadow: bool,
    /// How many denials this stands for. They share rule, reason, subject and `limit_type`; the
    /// other fields are the first one's. It is 0 for a change.
    pub count: u64,
    /// The block that refused the request, or the override or block that was made or ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub control: Option<Box<Control>>,
}

impl AuditEvent {
    pub(super) fn to_json(&self) -> String {
        let json = serde_json::to_string(self).unwrap_or_default();
        if !json.contains(is_disruptive) {
            return json;
        }
        // They can only be inside strings, where an escape means the same.
        json.chars().fold(String::new(), |mut escaped, c| {
            if is_disruptive(c) {
                let _ = write!(escaped, "\\u{:04x}", u32::from(c));
            } else {
                escaped.push(c);
            }
            escaped
        })
    }
}

/// JSON allows these, but terminals obey them and some readers break lines at them.
fn is_disruptive(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// What an event is made from, so that one which merges is never made.
pub(crate) struct Denial<'a> {
    pub(crate) plan: &'a RulePlan,
    pub(crate) refusal: &'a Refusal,
    pub(crate) caller: &'a IdentifiedCaller,
    pub(crate) head: Option<RequestHead<'a>>,
}

/// Rule, reason, subject, `limit_type`, shadow, and whom a block names.
type Likeness<'a> = (&'a str, Reason, Option<&'a str>, Option<&'a str>, bool, Option<&'a str>);

impl Denial<'_> {
    /// Denials that agree on this may merge.
    pub(super) fn likeness(&self) -> Likeness<'_> {
        let refusal = self.refusal;
        (
            refusal.rule(),
            refusal.reason(),
            refusal.subject(),
            refusal.limit_type(),
            self.plan.rule().shadow,
            self.plan.block().map(|block| &*block.control.subject),
        )
    }

    pub(super) fn is_like(&self, event: &AuditEvent) -> bool {
        self.likeness()
            == (
                &*event.rule,
                event.reason,
                event.subject.as_deref(),
                event.limit_type.as_deref(),
                event.shadow,
                event.control.as_ref().map(|control| &*control.subject),
            )
    }

    pub(crate) fn to_event(&self) -> AuditEvent {
        let Self { plan, refusal, caller, head } = self;
        let cut = |text: &str, most: usize| text[..text.floor_char_boundary(most)].to_owned();
        let millis = plan.compiled().store.clock.now().as_micros() / 1_000;
        AuditEvent {
            id: uuid::Uuid::now_v7().to_string(),
            time: SystemTime::UNIX_EPOCH + std::time::Duration::from_millis(millis),
            event: plan.rule().audit_event.clone(),
            reason: refusal.reason(),
            rule: refusal.rule().to_owned(),
            key_type: plan.key_type_label().to_owned(),
            subject: refusal.subject().map(str::to_owned),
            user: caller.user().map(|user| cut(user, 256)),
            tier: plan.tier.name.as_deref().or(caller.tier()).map(|tier| cut(tier, 256)),
            ip: caller.ip,
            method: head.map(|head| cut(head.method().as_str(), 32)),
            path: head.map(|head| cut(head.path(), 1_024)),
            limit_type: refusal.limit_type().map(str::to_owned),
            current: refusal.current(),
            max: refusal.max(),
            retry_after: refusal.retry_after().map(|wait| wait.as_secs()),
            request_id: head.and_then(|head| head.header("x-request-id")).map(|id| cut(id, 256)),
            shadow: plan.rule().shadow,
            count: 1,
            control: plan.block().map(|block| Box::new((*block.control).clone())),
        }
    }
}
