//! What the app set up in code. It outlives each policy.

use std::collections::HashMap;
use std::sync::Arc;

use crate::identity::IdentitySources;
use crate::plan::CostFn;
use crate::policy::{KeyPart, Policy, PolicyError, Problem};
use crate::report::Listeners;
use crate::respond::Renderer;
use crate::store::GuardedStore;
use crate::wait::WaitingRoom;

pub(crate) struct Wiring {
    pub(super) sources: Arc<IdentitySources>,
    /// By lower-case rule name.
    pub(super) costs: HashMap<String, CostFn>,
    pub(super) store: Arc<GuardedStore>,
    pub(super) waiting: WaitingRoom,
    pub(crate) renderer: Option<Renderer>,
    pub(super) listeners: Arc<Listeners>,
}

impl Wiring {
    /// Checks a rule that requests can meet. One that only direct calls use needs no function for a
    /// `custom:` part, since a call can give the value.
    pub(super) fn check_custom_parts(
        &self,
        policy: &Policy,
        position: usize,
    ) -> Result<(), PolicyError> {
        let key = &policy.rules()[position].key;
        let Some(name) = key.iter().find_map(|part| self.unregistered(part)) else { return Ok(()) };
        let fix = format_args!(
            "no function is registered for `custom:{name}`; call `LimiterBuilder::key_part({name:?}, ..)`"
        );
        Err(policy.origin.locate(Problem::new(format!("rules[{position}].key"), fix)))
    }

    /// The name of a `custom:` part that has no function.
    pub(super) fn unregistered<'a>(&self, part: &'a KeyPart) -> Option<&'a str> {
        match part {
            KeyPart::Custom(name) if !self.sources.custom.contains_key(name) => Some(name),
            _ => None,
        }
    }
}
