//! What an operator asks for, and what came of it.

use std::time::Duration;

use serde::Serialize;
use tower_weir_core::Limit;

use super::{Control, Target};
use crate::policy::{IntoLimits, checked_limits};

/// An override or block to make or to end, for [`Limiter::control`](crate::Limiter::control).
///
/// One that is made `lasts` from a second to 366 days, and replaces any for the same rule and target.
#[derive(Clone, Debug)]
#[must_use]
pub struct Change {
    /// `None` for a block.
    pub(crate) rule: Option<String>,
    pub(crate) target: Target,
    pub(crate) order: Order,
    pub(crate) reason: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) enum Order {
    Limits(Result<Vec<Limit>, String>, Duration),
    Shadow(Duration),
    Block(Duration),
    Lift,
}

impl Change {
    /// Gives the target these limits under one rule, in the place of its tier's or its own. A limit
    /// that names no algorithm gets that of the rule's limit of the same period, if there is one.
    pub fn limits(rule: &str, target: Target, limits: impl IntoLimits, lasts: Duration) -> Self {
        Self::new(Some(rule), target, Order::Limits(checked_limits(limits), lasts))
    }

    /// Makes one rule a shadow for the target: it counts and audits, and denies nothing.
    pub fn shadow(rule: &str, target: Target, lasts: Duration) -> Self {
        Self::new(Some(rule), target, Order::Shadow(lasts))
    }

    /// Refuses each of the target's requests that meets a rule, as a ban does, whatever `bypass` says.
    pub fn block(target: Target, lasts: Duration) -> Self {
        Self::new(None, target, Order::Block(lasts))
    }

    /// Ends the target's override under this rule.
    pub fn lift_override(rule: &str, target: Target) -> Self {
        Self::new(Some(rule), target, Order::Lift)
    }

    /// Ends the block of exactly this target, and not that of a wider network.
    pub fn lift_block(target: Target) -> Self {
        Self::new(None, target, Order::Lift)
    }

    /// Says why, in up to 500 bytes, for lists and audit events. No response shows it.
    pub fn with_reason(self, reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()).filter(|reason| !reason.is_empty()), ..self }
    }

    fn new(rule: Option<&str>, target: Target, order: Order) -> Self {
        Self { rule: rule.map(str::to_owned), target, order, reason: None }
    }
}

/// What a [`Change`] did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Changed {
    /// The target, as [`Control::subject`] spells it.
    pub subject: String,
    /// What is now in force; `None` after a lift.
    pub made: Option<Control>,
    /// What was in force until now, if anything was.
    pub ended: Option<Control>,
    /// Whether the audit sink has taken the change's event. If it failed, the error log has it.
    pub audited: bool,
    /// Why the target is probably not the caller who was meant, in words for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}
