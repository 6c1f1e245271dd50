//! Names that are compared with what callers send, and hold a character that no caller will.

use crate::policy::look_alike::LookAlike;
use crate::policy::{KeyPart, Problem, Rule, Settings};

pub(super) fn in_settings(settings: &Settings) -> Vec<Problem> {
    let (identity, bypass) = (&settings.identity, &settings.bypass);
    let jwt = || identity.jwt.iter();
    let found = [
        first_in("default_tier", &settings.default_tier),
        first_in("identity.user", &identity.user),
        first_in("identity.client", &identity.client),
        first_in("identity.org", &identity.org),
        first_in("identity.tier", &identity.tier),
        first_in("identity.roles", &identity.roles),
        first_in("identity.jwt.issuer", jwt().flat_map(|jwt| &jwt.issuers)),
        first_in("identity.jwt.audience", jwt().flat_map(|jwt| &jwt.audiences)),
        first_in("bypass.roles", &bypass.roles),
        first_in("bypass.users", &bypass.users),
        first_in("bypass.clients", &bypass.clients),
        first_in("bypass.internal_roles", &bypass.internal_roles),
    ];
    found.into_iter().flatten().collect()
}

pub(super) fn in_rule(rule: &Rule) -> impl Iterator<Item = Problem> {
    let found = [
        first_in("match", rule.matches.iter().map(ToString::to_string)),
        first_in("except", rule.except.iter().map(ToString::to_string)),
        first_in("key", rule.key.iter().filter_map(KeyPart::name)),
    ];
    let tiers = rule.tiers.iter().map(|(name, _)| first_in(&format!("tiers.{name}"), [name]));
    found.into_iter().chain(tiers).flatten()
}

fn first_in(field: &str, names: impl IntoIterator<Item: AsRef<str>>) -> Option<Problem> {
    names.into_iter().find_map(|name| {
        let name = name.as_ref();
        let odd = name.chars().filter_map(LookAlike::of).find(LookAlike::is_odd_in_any_language)?;
        let message = format_args!(
            "{name:?} has {odd}, so it is not the name that it looks like; {}",
            odd.fix()
        );
        Some(Problem::new(field, message))
    })
}
