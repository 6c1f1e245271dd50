//! What the app knows of a request and a proxy in front of it does not.

use crate::policy::{AddressHeader, Settings, Trust};

pub(super) fn of(settings: &Settings) -> Vec<String> {
    let (roles, client_ip) = (&settings.bypass.internal_roles, &settings.client_ip);
    let mut unknowns = Vec::new();
    if !roles.is_empty() {
        let roles: Vec<_> = roles.iter().map(|role| format!("{role:?}")).collect();
        unknowns.push(format!(
            "Roles. The policy lifts its floors for bypass.internal_roles ({}), but the edge \
             counts those callers like any other.",
            roles.join(", ")
        ));
    }
    let has_outer_proxy = client_ip.hops.is_some_and(|hops| hops > 1)
        || matches!(client_ip.header, AddressHeader::OneValue(_))
        || matches!(client_ip.trust, Trust::Listed(_));
    if has_outer_proxy && client_ip.trust != Trust::None {
        unknowns.push(format!(
            "Its place among your proxies. The policy's client_ip finds the caller in {}, which \
             another proxy may have written. The edge counts the address that connects to it.",
            client_ip.header.name()
        ));
    }
    unknowns.extend(
        [
            "What the app decides as it runs: a caller's own limits, computed costs, overrides, \
             and refunds or resets made by code or by hand.",
            "Which requests the app refused. Those count at the edge, so a caller who keeps \
             sending past a limit can be shut out for longer than the policy says.",
            "How many stores there are. Processes that count in their own memory each admit the \
             whole limit, and the edge allows for one.",
        ]
        .map(String::from),
    );
    unknowns
}
