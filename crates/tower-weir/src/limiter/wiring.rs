//! What the app set up in code. It outlives each policy.

use std::collections::HashMap;
use std::sync::Arc;

use crate::identity::IdentitySources;
use crate::plan::CostFn;
use crate::policy::KeyPart;
use crate::report::Listeners;
use crate::respond::Renderer;
use crate::store::GuardedStore;

pub(crate) struct Wiring {
    pub(super) sources: Arc<IdentitySources>,
    /// By lower-case rule name.
    pub(super) costs: HashMap<String, CostFn>,
    pub(super) store: Arc<GuardedStore>,
    pub(crate) renderer: Option<Renderer>,
    pub(super) listeners: Arc<Listeners>,
}

impl Wiring {
    /// The name of a `custom:` part that has no function.
    pub(super) fn unregistered<'a>(&self, part: &'a KeyPart) -> Option<&'a str> {
        match part {
            KeyPart::Custom(name) if !self.sources.custom.contains_key(name) => Some(name),
            _ => None,
        }
    }
}
