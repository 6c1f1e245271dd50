//! From whom an operator names to the subject that an override or block is kept under.

use std::net::IpAddr;

use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use crate::control::{EVERYONE, NAMED_KINDS, Named, Target};
use crate::plan::Subject;
use crate::policy::{KeyPart, Policy, Prefixes, Rule, network};

const LONGEST_NAME: usize = 1_024;
/// A network wider than these is a slip, or a part of a block of everyone.
const WIDEST: Prefixes = Prefixes { v4: 8, v6: 16 };

/// A long name is not hashed, as a counter's is, since it is compared with the caller's.
pub(super) fn of_block(target: &Target, policy: &Policy) -> Result<String, String> {
    let named = |kind, name: &str| Ok(format!("{kind}:{}", Subject::escaped(plausible(name)?)));
    match &target.0 {
        Named::User(name) => named("user", name),
        Named::Client(name) => named("client", name),
        Named::Org(name) => named("org", name),
        Named::Ip(text) => blocked_network(text, policy.settings.client_ip.prefixes),
        Named::Subject(subject) => {
            match subject.split_once(':').filter(|_| !subject.contains(['|', '#'])) {
                // A subject has been cut to its prefix already.
                Some(("ip", text)) => blocked_network(text, Prefixes { v4: 32, v6: 128 }),
                Some((kind, name)) if NAMED_KINDS.contains(&kind) => {
                    named(kind, &percent_decode_str(name).decode_utf8_lossy())
                }
                _ => Err(format!(
                    "{subject:?} is not one user, client, organisation or address, which a block \
                 needs; name one, or override the subject's rule with 0/minute"
                )),
            }
        }
        Named::Everyone => Err("everyone cannot be blocked; to close one rule, override it with \
                                0/minute for everyone"
            .into()),
    }
}

/// For an override whose rule is gone or has changed, so that its key is not known.
pub(super) fn of_block_or_subject(target: &Target, policy: &Policy) -> Result<String, String> {
    match &target.0 {
        Named::Subject(subject) => Ok(subject.clone()),
        Named::Everyone => Ok(EVERYONE.into()),
        _ => of_block(target, policy),
    }
}

/// The rule's subject, or under a key of several parts the one part that the target gives.
pub(super) fn of_override(target: &Target, rule: &Rule, policy: &Policy) -> Result<String, String> {
    let shared = policy.settings.client_ip.prefixes;
    let prefixes = Prefixes {
        v4: rule.ipv4_prefix.unwrap_or(shared.v4),
        v6: rule.ipv6_prefix.unwrap_or(shared.v6),
    };
    let of = |part, name| plausible(name).map(|name| Subject::of_part(&part, name));
    let subject = match &target.0 {
        Named::Everyone => return Ok(EVERYONE.into()),
        Named::Subject(subject) if subject == EVERYONE => return Ok(EVERYONE.into()),
        Named::Subject(subject) => plausible(subject)?.to_owned(),
        Named::User(name) => of(KeyPart::User, name)?,
        Named::Client(name) => of(KeyPart::Client, name)?,
        Named::Org(name) => of(KeyPart::Org, name)?,
        Named::Ip(text) => {
            let given = network(text)?;
            let counted = counted_with(given.addr(), prefixes);
            if given.prefix_len() < counted.prefix_len() {
                return Err(format!(
                    "rule {} has many counters in {given}, and an override is for one; give an address",
                    rule.name
                ));
            }
            spelled(counted)
        }
    };
    if Subject::can_be_of(rule, &subject) {
        return Ok(subject);
    }
    let key = Vec::from_iter(rule.key.iter().map(KeyPart::to_string)).join(" + ");
    Err(format!(
        "rule {} counts by {key}, so it has no subject {subject:?}; name one of its own, or everyone",
        rule.name
    ))
}

/// Why a name is probably not that of the caller whom the operator has in mind.
pub(super) fn doubt_about(target: &Target, policy: &Policy) -> Option<String> {
    let (Named::User(name) | Named::Client(name) | Named::Org(name)) = &target.0 else {
        return None;
    };
    if name.split_once(':').is_some_and(|(kind, _)| NAMED_KINDS.contains(&kind)) {
        return Some(format!("{name:?} looks like a whole subject; give the name alone"));
    }
    let lacks_issuer =
        policy.settings.identity.separate_issuers == Some(true) && !name.contains('#');
    lacks_issuer.then(|| {
        format!("under `separate_issuers` a name from claims is ISSUER#NAME, so {name:?} is nobody's who has a token; put the issuer before it")
    })
}

fn plausible(name: &str) -> Result<&str, String> {
    match name.len() {
        1..=LONGEST_NAME => Ok(name),
        _ => Err(format!("a name must have from 1 to {LONGEST_NAME} bytes")),
    }
}

fn blocked_network(text: &str, prefixes: Prefixes) -> Result<String, String> {
    let given = network(text)?;
    let network = if text.contains('/') { given } else { counted_with(given.addr(), prefixes) };
    let widest = counted_with(network.addr(), WIDEST).prefix_len();
    if network.prefix_len() < widest {
        let whom = if network.prefix_len() == 0 { "everyone" } else { "much of the internet" };
        return Err(format!("{network} would block {whom}; give a /{widest} or a smaller network"));
    }
    Ok(spelled(network))
}

fn counted_with(address: IpAddr, Prefixes { v4, v6 }: Prefixes) -> IpNet {
    let network = IpNet::new(address, if address.is_ipv4() { v4 } else { v6 });
    network.unwrap_or(address.into()).trunc()
}

/// As a subject has it: one address goes without its prefix.
fn spelled(network: IpNet) -> String {
    match network.prefix_len() == network.max_prefix_len() {
        true => format!("ip:{}", network.addr()),
        false => format!("ip:{network}"),
    }
}
