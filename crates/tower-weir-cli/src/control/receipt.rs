//! What a change did, and the command that undoes it.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;
use tower_weir::control::{Changed, Control};
use tower_weir::policy::{Algorithm, Limit, Period};
use tower_weir::store::{Clock, SystemClock, Timestamp};

#[derive(Serialize)]
pub(super) struct Receipt {
    #[serde(flatten)]
    changed: Changed,
    /// `None` if nothing was changed.
    undo: Option<String>,
    /// What else is in force for the same subject, or for a network around it.
    others: Vec<Control>,
    #[serde(skip)]
    rule: Option<String>,
    /// The overrides that go before a new one for everyone.
    #[serde(skip)]
    exceptions: usize,
}

impl Receipt {
    /// `place` is the arguments that name the policy, the Redis and the audit sinks.
    pub(super) fn new(
        changed: Changed,
        rule: Option<&str>,
        in_force: &[Control],
        place: &str,
    ) -> Self {
        let undo = match (&changed.ended, &changed.made) {
            (Some(ended), made) => {
                let now = made.as_ref().map_or_else(|| SystemClock.now(), |made| made.since.into());
                Some(making(ended, now, place))
            }
            (None, Some(made)) => Some(format!("weir lift {place} {}", naming(made))),
            (None, None) => None,
        };
        let is_other = |it: &&Control| {
            covers(&it.subject, &changed.subject) && Some(*it) != changed.made.as_ref()
        };
        let others = in_force.iter().filter(is_other).cloned().collect();
        let of_everyone = changed.made.as_ref().filter(|made| made.subject == "everyone");
        let goes_before =
            |it: &&Control| of_everyone.is_some_and(|made| it.rule == made.rule && *it != made);
        let exceptions = in_force.iter().filter(goes_before).count();
        Self { changed, undo, others, exceptions, rule: rule.map(str::to_owned) }
    }

    pub(super) fn for_people(&self) -> String {
        let subject = self.changed.subject.escape_debug();
        let mut text = match (&self.changed.made, &self.changed.ended, &self.rule) {
            (Some(made), None, _) => format!("Now {made}.\n"),
            (Some(made), Some(ended), _) => format!("Now {made}.\nIt replaces: {ended}.\n"),
            (None, Some(ended), _) => format!("Lifted. It is no longer so that {ended}.\n"),
            (None, None, Some(rule)) => {
                format!(
                    "Nothing was lifted: {subject} has no override under rule {rule}. See `weir list`.\n"
                )
            }
            (None, None, None) => format!(
                "Nothing was lifted: there is no block of exactly {subject}. See `weir list`; an \
                 override needs --rule, and a ban `weir reset`.\n"
            ),
        };
        self.changed.warning.iter().for_each(|warning| text += &format!("Warning: {warning}.\n"));
        self.others.iter().for_each(|other| text += &format!("Also in force: {other}.\n"));
        if self.exceptions > 0 {
            text += &format!(
                "Callers with an override of their own keep it; `weir list` shows {}.\n",
                self.exceptions
            );
        }
        if let Some(undo) = &self.undo {
            text += &format!("Every process heeds this within 2 seconds. To undo it:\n  {undo}\n");
        }
        text
    }
}

/// The command that makes this again, to end when it would have.
fn making(control: &Control, now: Timestamp, place: &str) -> String {
    let verb = if control.rule.is_some() { "override" } else { "block" };
    let mut command = format!("weir {verb} {place} {}", naming(control));
    for limit in &control.limits {
        command += &option("limit", &spelled(limit));
    }
    match &control.limits[..] {
        [] if control.shadow => command += " --shadow",
        [] if control.rule.is_some() => command += " --limit unlimited",
        [only] => command.extend(burst(only).map(|burst| format!(" --burst {burst}"))),
        _ => {}
    }
    command += &format!(" --for {}s", Timestamp::from(control.until).since(now).as_secs().max(1));
    command + &control.reason.as_deref().map_or(String::new(), |reason| option("reason", reason))
}

/// `5/day` would be read as a calendar day.
pub(super) fn spelled(limit: &Limit) -> String {
    match limit.period() == Period::DAY && limit.algorithm() == Algorithm::Fixed {
        true => format!("{}/24h", limit.amount()),
        false => limit.to_string(),
    }
}

pub(super) fn burst(limit: &Limit) -> Option<u64> {
    (limit.algorithm() == Algorithm::TokenBucket && limit.amount() > 0).then(|| limit.capacity())
}

/// Whether the first subject is the second, or a network around it.
fn covers(subject: &str, other: &str) -> bool {
    let network = |subject: &str| {
        let text = subject.strip_prefix("ip:")?;
        text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
    };
    subject == other || network(subject).zip(network(other)).is_some_and(|(a, b)| a.contains(&b))
}

/// The arguments that name its rule and subject.
fn naming(control: &Control) -> String {
    let rule = control.rule.as_deref().map_or(String::new(), |rule| option("rule", rule));
    let is_verbatim = !control.subject.contains(['%', '#', '|']);
    let target = match control.subject.split_once(':').filter(|_| is_verbatim) {
        // As --ip, one address would stand for all that the policy counts with it.
        Some(("ip", address)) if !address.contains('/') => option("subject", &control.subject),
        Some((kind @ ("user" | "client" | "org" | "ip"), name)) => option(kind, name),
        _ if control.subject == "everyone" => " --everyone".into(),
        _ => option("subject", &control.subject),
    };
    (rule + &target).trim_start().to_owned()
}

pub(super) fn option(name: &str, value: &str) -> String {
    format!(" --{name}{}{}", if value.starts_with('-') { '=' } else { ' ' }, quoted(value))
}

/// As one word of a shell's command, on one line.
pub(super) fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-./:@+".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.to_owned()
    } else if text.contains(char::is_control) {
        format!("$'{}'", text.as_bytes().escape_ascii())
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
