//! What a proxy in front of the app can enforce of a policy.
//!
//! Such a proxy sees only an address, a method and a path. This folder finds the rules that need no
//! more, and bounds the traffic that each admits. It knows no proxy's syntax.

mod ceiling;
mod pattern;
mod unknowns;

use std::net::IpAddr;
use std::time::Duration;

use ceiling::Ceiling;
pub use pattern::EdgePattern;

use super::{KeyPart, Limit, OnStoreError, Policy, Rule, Settings, Trust};

/// The part of a policy that a proxy or firewall can enforce: its floors that are keyed by address.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::policy::{KeyPart, Policy, Rule};
///
/// let floor = Rule::new("floor").matches("*").key([KeyPart::Ip]).limit("120/minute").floor(true);
/// let edge = Policy::builder().rule(floor).build()?.edge();
/// // The end of one window, and the start of the next.
/// assert_eq!(edge.rules()[0].most_requests_in(Duration::from_secs(60)), 240);
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Edge {
    rules: Vec<EdgeRule>,
    left_out: Vec<(String, &'static str)>,
    unknowns: Vec<String>,
    exempt_networks: Vec<(IpAddr, u8)>,
}

/// A rule that admits a bounded number of requests from one address.
#[derive(Clone, Debug)]
pub struct EdgeRule {
    namespace: String,
    name: String,
    matches: Vec<EdgePattern>,
    except: Vec<EdgePattern>,
    prefixes: (u8, u8),
    /// Each holds by itself. There is at least one.
    ceilings: Vec<Ceiling>,
}

impl Policy {
    /// What a proxy in front of the app can enforce of this policy.
    #[doc(hidden)]
    pub fn edge(&self) -> Edge {
        let settings = &*self.settings;
        let (mut rules, mut left_out) = (Vec::new(), Vec::new());
        for rule in &settings.rules {
            match EdgeRule::new(rule, settings) {
                Ok(rule) => rules.push(rule),
                Err(why) => left_out.push((rule.name.clone(), why)),
            }
        }
        let proxies = match &settings.client_ip.trust {
            Trust::Listed(proxies) => &proxies[..],
            _ => &[],
        };
        let networks = settings.bypass.ips.iter().chain(proxies);
        let mut exempt_networks: Vec<_> = networks.map(|it| (it.addr(), it.prefix_len())).collect();
        exempt_networks.sort_unstable();
        exempt_networks.dedup();
        Edge { rules, left_out, unknowns: unknowns::of(settings), exempt_networks }
    }
}

impl Edge {
    /// The rules that it can enforce, in the policy's order.
    pub fn rules(&self) -> &[EdgeRule] {
        &self.rules
    }

    /// The name of each other rule, and a clause that says why it is not among them.
    pub fn left_out(&self) -> impl Iterator<Item = (&str, &str)> {
        self.left_out.iter().map(|(name, why)| (name.as_str(), *why))
    }

    /// What may admit more than the rules' bounds and cannot be seen from a proxy, as sentences.
    pub fn unknowns(&self) -> &[String] {
        &self.unknowns
    }

    /// Networks not to count, as an address and a prefix length: the bypassed ones, and the trusted
    /// proxies, each of which speaks for many callers.
    pub fn exempt_networks(&self) -> &[(IpAddr, u8)] {
        &self.exempt_networks
    }
}

impl EdgeRule {
    fn new(rule: &Rule, settings: &Settings) -> Result<Self, &'static str> {
        if let Some(why) = objection(rule, settings) {
            return Err(why);
        }
        let resolved = |limits: &[Limit]| limits.iter().map(|it| rule.resolve(*it)).collect();
        let tiers: Vec<Vec<_>> = rule.limit_lists().map(|(_, limits)| resolved(limits)).collect();
        let ceilings =
            Ceiling::all(tiers, rule.cost).ok_or("some callers have no limit on their rate")?;
        let shared = settings.client_ip.prefixes;
        Ok(Self {
            namespace: settings.namespace.clone(),
            name: rule.name.clone(),
            matches: rule.matches.iter().map(EdgePattern::new).collect(),
            except: rule.except.iter().map(EdgePattern::new).collect(),
            prefixes: (
                rule.ipv4_prefix.unwrap_or(shared.v4),
                rule.ipv6_prefix.unwrap_or(shared.v6),
            ),
            ceilings,
        })
    }

    /// The policy's namespace, which tells this rule from another policy's of the same name.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// The rule's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// It counts a request that fits one of these, and none of [`except`](Self::except).
    pub fn matches(&self) -> &[EdgePattern] {
        &self.matches
    }

    /// The patterns taken out of [`matches`](Self::matches).
    pub fn except(&self) -> &[EdgePattern] {
        &self.except
    }

    /// The bits of an IPv4 and of an IPv6 address that make one subject. The bounds hold for a
    /// longer prefix too.
    pub fn prefixes(&self) -> (u8, u8) {
        self.prefixes
    }

    /// A number of requests that the rule never passes, for one subject in any span of this length.
    pub fn most_requests_in(&self, span: Duration) -> u64 {
        self.ceilings.iter().map(|ceiling| ceiling.most_in(span)).min().unwrap_or(u64::MAX)
    }

    /// Token buckets, as a size in requests and a refill a second. The requests that the rule admits
    /// for one subject fit in each.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, f64)> {
        self.ceilings.iter().map(Ceiling::bucket)
    }
}

/// Why a proxy could refuse what this rule admits, whatever its limits are.
fn objection(rule: &Rule, settings: &Settings) -> Option<&'static str> {
    let by_address = rule.key.contains(&KeyPart::Ip)
        && rule.key.iter().all(|part| matches!(part, KeyPart::Ip | KeyPart::Global));
    let on_store_error = rule.on_store_error.unwrap_or(settings.on_store_error);
    let objections = [
        (!rule.floor, "not a floor"),
        (!by_address, "not keyed by `ip` alone"),
        (rule.shadow, "a shadow refuses nobody"),
        (rule.matches.is_empty(), "with no `match`, only code knows where it applies"),
        (!rule.refund_on.is_empty(), "`refund_on` admits any number of requests"),
        (!rule.reset_on.is_empty(), "`reset_on` admits any number of requests"),
        (rule.is_estimated, "an estimate that is settled at 0 admits any number of requests"),
        (rule.max_wait.is_some(), "`max_wait` admits requests that came too fast"),
        (on_store_error != OnStoreError::Deny, "`on_store_error` admits more during an outage"),
    ];
    objections.into_iter().find_map(|(holds, why)| holds.then_some(why))
}
