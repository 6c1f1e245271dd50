//! Refuses a policy that contradicts itself or could never do what it says.

use std::collections::HashSet;
use std::time::Duration;

use super::exceptions::Exceptions;
use super::{
    AddressHeader, ClientIp, Identity, KeyPart, KeySource, OnMissing, Problem, Rule, Segment,
    Settings, Trust,
};

const MAX_RULES: usize = 20_000;
const MAX_PATTERNS: usize = 5_000;
/// A request is tried against each of these in turn, where plain segments are looked up.
const MAX_AFFIXES: usize = 1_000;
const MAX_KEY_PARTS: usize = 16;
/// A caller can have a signature checked for each.
const MAX_TOKEN_PLACES: usize = 8;

type Checked = Result<(), Problem>;

fn require(holds: bool, field: &str, message: impl std::fmt::Display) -> Checked {
    if holds { Ok(()) } else { Err(Problem::new(field, message)) }
}

pub(super) fn policy(settings: &Settings) -> Checked {
    name(&settings.namespace, "namespace")?;
    client_ip(&settings.client_ip).map_err(|problem| problem.inside("client_ip"))?;
    identity(&settings.identity).map_err(|problem| problem.inside("identity"))?;
    settings.bypass.problem.check().map_err(|problem| problem.inside("bypass"))?;
    let timeouts = Duration::from_millis(1)..=Duration::from_secs(60);
    require(
        timeouts.contains(&settings.store_timeout),
        "store_timeout",
        "it must be from 1ms to 60s",
    )?;
    require(
        !settings.rules.is_empty(),
        "rules",
        "there are no rules, so nothing would be limited; add one",
    )?;
    require(
        settings.rules.len() <= MAX_RULES,
        "rules",
        format_args!("there are over {MAX_RULES} rules; give one rule several patterns"),
    )?;

    let (mut names, mut affixes) = (HashSet::new(), HashSet::new());
    for (index, own) in settings.rules.iter().enumerate() {
        let unique = names.insert(own.name.to_ascii_lowercase());
        require(
            unique,
            "name",
            format_args!("another rule is named {:?}, letter case aside; rename one", own.name),
        )
        .and_then(|()| few_affixes(own, &mut affixes))
        .and_then(|()| rule(own, settings.default_tier.as_deref()))
        .map_err(|problem| problem.inside(&format!("rules[{index}]")))?;
    }
    Ok(())
}

fn few_affixes<'a>(rule: &'a Rule, seen: &mut HashSet<(&'a str, &'a str)>) -> Checked {
    let patterns = rule.matches.iter().chain(&rule.except);
    for segment in patterns.flat_map(|pattern| pattern.segments.iter().flatten()) {
        if let Segment::Param { prefix, suffix, .. } = segment
            && prefix.len() + suffix.len() > 0
        {
            seen.insert((prefix, suffix));
        }
    }
    require(
        seen.len() <= MAX_AFFIXES,
        "match",
        format_args!(
            "the policy has over {MAX_AFFIXES} kinds of segment like `v{{n}}`; make some whole parameters"
        ),
    )
}

/// Names go into Redis keys, headers and metric labels as they are.
fn name(name: &str, field: &str) -> Checked {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:".contains(&byte));
    let fix = format_args!(
        "{name:?} cannot be a name; use 1 to 100 letters, digits, `_`, `-`, `.` or `:`"
    );
    require(is_plain && (1..=100).contains(&name.len()), field, fix)
}

fn prefixes(v4: Option<u8>, v6: Option<u8>) -> Checked {
    require(
        v4.is_none_or(|bits| (1..=32).contains(&bits)),
        "ipv4_prefix",
        "it must be from 1 to 32",
    )?;
    require(
        v6.is_none_or(|bits| (1..=128).contains(&bits)),
        "ipv6_prefix",
        "it must be from 1 to 128",
    )
}

fn client_ip(client_ip: &ClientIp) -> Checked {
    client_ip.problem.check()?;
    let hops = client_ip.hops.unwrap_or(1);
    require((1..=64).contains(&hops), "hops", "it must be from 1, the rightmost entry, to 64")?;
    let one_value = matches!(client_ip.header, AddressHeader::OneValue(_));
    require(hops == 1 || !one_value, "hops", "that header holds one address; leave `hops` out")?;
    let reads_a_header = hops > 1 || client_ip.header != AddressHeader::XForwardedFor;
    let fix = "with `none` no header is read; list your proxies, or leave `header` and `hops` out";
    require(!reads_a_header || client_ip.trust != Trust::None, "trusted_proxies", fix)?;
    prefixes(Some(client_ip.prefixes.v4), Some(client_ip.prefixes.v6))
}

fn identity(identity: &Identity) -> Checked {
    require(
        identity.billing_day.iter().all(|claim| claim.trim().parse::<f64>().is_err()),
        "billing_day",
        "it is the name of the claim that has each caller's day, not the day; write one like `billing_day`",
    )?;
    let Some(jwt) = &identity.jwt else { return Ok(()) };
    let field = &format!("jwt.{}", jwt.keys.field());
    require(jwt.leeway <= Duration::from_secs(3_600), "jwt.leeway", "it must be at most 1h")?;
    let is_place = |part: &KeyPart| matches!(part, KeyPart::Header(_) | KeyPart::Cookie(_));
    require(
        (1..=MAX_TOKEN_PLACES).contains(&jwt.from.len()) && jwt.from.iter().all(is_place),
        "jwt.from",
        format_args!(
            "give from 1 to {MAX_TOKEN_PLACES} places, each `header:NAME` or `cookie:NAME`"
        ),
    )?;
    match &jwt.keys {
        // What stands here by mistake is the secret itself, so it is not quoted.
        KeySource::SecretEnv(name) => {
            let is_name = !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            require(
                is_name,
                field,
                "write the name of an environment variable, like JWT_SECRET, with no `$`",
            )
        }
        KeySource::JwksUrl(url) => require(
            url.starts_with("https://") || url.starts_with("http://"),
            field,
            "write a URL that starts with https://",
        ),
        _ => Ok(()),
    }
}

fn rule(rule: &Rule, default_tier: Option<&str>) -> Checked {
    name(&rule.name, "name")?;
    rule.problem.check()?;
    patterns(rule)?;
    key(rule)?;
    tiers(rule, default_tier)?;
    super::leasing::check(rule)?;
    prefixes(rule.ipv4_prefix, rule.ipv6_prefix)?;
    name(&rule.audit_event, "audit.event")?;
    require(rule.cost > 0, "cost", "a cost of 0 counts nothing; write 1 or more")?;
    let is_short = rule.max_wait.is_none_or(|wait| wait <= Duration::from_secs(86_400));
    require(is_short, "max_wait", "it must be at most 24h")?;
    require(rule.near_limit <= 100, "near_limit", "it must be a percentage from 0 to 100")?;
    let can_deny = rule.limit_lists().any(|(_, limits)| !limits.is_empty());
    require(
        can_deny || rule.ban.is_none(),
        "ban",
        "an unlimited rule never denies, so it never bans; give it a limit",
    )?;
    let mut statuses = (100..600).take_while(|_| !rule.refund_on.is_empty());
    match statuses
        .find(|status| rule.refund_on.contains(*status) && rule.reset_on.contains(*status))
    {
        Some(status) => Err(Problem::new(
            "reset_on",
            format_args!("status {status} is in `refund_on` too; keep it in one"),
        )),
        None => Ok(()),
    }
}

fn patterns(rule: &Rule) -> Checked {
    let few = rule.matches.len().max(rule.except.len()) <= MAX_PATTERNS;
    require(
        few,
        "match",
        format_args!("there are over {MAX_PATTERNS} patterns; use parameters like `{{id}}`"),
    )?;
    require(
        rule.except.is_empty() || !rule.matches.is_empty(),
        "except",
        "there is no `match` to take these out of; add `match: \"*\"`",
    )?;
    let exceptions = Exceptions::new(&rule.except);
    match rule.matches.iter().find(|pattern| exceptions.cover(pattern)) {
        Some(pattern) => Err(Problem::new(
            "except",
            format_args!("it takes out all of `{pattern}`, which then matches nothing; narrow it"),
        )),
        None => Ok(()),
    }
}

fn key(rule: &Rule) -> Checked {
    require(
        (1..=MAX_KEY_PARTS).contains(&rule.key.len()),
        "key",
        format_args!("give from 1 to {MAX_KEY_PARTS} parts, like `ip` or [user, route]"),
    )?;
    for (index, part) in rule.key.iter().enumerate() {
        require(
            !rule.key[..index].contains(part),
            "key",
            format_args!("`{part}` is there twice; keep one"),
        )?;
        let alone = *part != KeyPart::Global || rule.key.len() == 1;
        require(
            alone,
            "key",
            "`global` is one counter for everyone, which the other parts contradict; keep one or the other",
        )?;
        if let KeyPart::Param(name) | KeyPart::Pair(name) = part {
            let lacking: Vec<_> =
                rule.matches.iter().filter(|pattern| pattern.param(name).is_none()).collect();
            if let Some(pattern) = lacking.first() {
                let handled =
                    rule.on_missing != OnMissing::Deny && lacking.len() < rule.matches.len();
                require(
                    handled,
                    "key",
                    format_args!("`{pattern}` has no parameter `{{{name}}}`; name one that it has"),
                )?;
            }
        }
    }
    Ok(())
}

fn tiers(rule: &Rule, default_tier: Option<&str>) -> Checked {
    if rule.limit.is_some() {
        return Ok(());
    }
    require(
        !rule.tiers.is_empty(),
        "",
        "the rule has no limit; add `limit: 60/minute`, or `tiers`",
    )?;
    let Some(default) = default_tier else {
        return Err(Problem::new(
            "tiers",
            "a caller with no known tier has no limit; set `default_tier`, or add `limit` to this rule",
        ));
    };
    require(
        rule.has_tier(default),
        "tiers",
        format_args!(
            "the default tier {default:?} is not listed; list it, or add `limit` to this rule"
        ),
    )
}
