//! Whom a rule lets by uncounted.

use std::collections::BTreeSet;

use crate::identity::IdentifiedCaller;
use crate::policy::Bypass;

pub(super) fn applies(bypass: &Bypass, caller: &IdentifiedCaller, is_floor: bool) -> bool {
    let has_role_in = |names: &BTreeSet<String>| {
        let mut roles = caller.known.iter().flat_map(|known| &known.roles);
        roles.any(|role| names.contains(role.as_str()))
    };
    let is_listed = || {
        has_role_in(&bypass.roles)
            || caller.user().is_some_and(|user| bypass.users.contains(user))
            || caller.client().is_some_and(|client| bypass.clients.contains(client))
            || caller.ip.is_some_and(|ip| bypass.ips.iter().any(|network| network.contains(&ip)))
    };
    has_role_in(&bypass.internal_roles) || !is_floor && is_listed()
}
