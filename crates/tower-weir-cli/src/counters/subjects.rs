//! From what the operator knows of a caller to that caller's subject under each rule.

use std::net::{IpAddr, Ipv4Addr};

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use tower_weir::policy::{KeyPart, Rule};
use tower_weir::{Call, CallError, Caller, Limiter, Policy};

use crate::setup;

/// What is known of the caller.
#[derive(clap::Args)]
#[command(next_help_heading = "Whose counters")]
#[group(required = true, multiple = true)]
pub(super) struct SubjectArgs {
    /// The user
    #[arg(long, value_parser = NonEmpty::new())]
    user: Option<String>,

    /// The API client
    #[arg(long, value_parser = NonEmpty::new())]
    client: Option<String>,

    /// The organisation
    #[arg(long, value_parser = NonEmpty::new())]
    org: Option<String>,

    /// The client address; each rule cuts it to its own prefix
    #[arg(long)]
    ip: Option<IpAddr>,

    /// Another key part, like param:id=7, header:x-api-key=KEY or 'route=GET /users/{id}'
    #[arg(long = "part", value_name = "PART=VALUE", value_parser = other_part)]
    parts: Vec<(KeyPart, String)>,

    /// The whole subject, as an audit event or `weir top` spells it
    #[arg(long, value_parser = NonEmpty::new())]
    #[arg(conflicts_with_all = ["user", "client", "org", "ip", "parts"])]
    subject: Option<String>,

    /// Only this rule [default: every rule whose key fits]
    #[arg(long, value_name = "NAME")]
    pub(super) rule: Option<String>,
}

pub(crate) fn other_part(text: &str) -> Result<(KeyPart, String), String> {
    match setup::part_and_value(text)? {
        (KeyPart::Actor | KeyPart::User | KeyPart::Client | KeyPart::Org | KeyPart::Ip, _) => {
            Err("use --user, --client, --org or --ip for that".into())
        }
        (KeyPart::Global, _) => Err("`global` has no value; name the rule with --rule".into()),
        other => Ok(other),
    }
}

/// Where one rule counts the caller.
pub(crate) struct Counted {
    pub(crate) subject: String,
    pub(super) shadow: bool,
}

/// Has the limiter spell subjects, on an empty memory store, so that they are the layer's own.
pub(crate) struct Speller(Limiter);

impl Speller {
    pub(crate) fn new(policy: &Policy) -> anyhow::Result<Self> {
        Ok(Self(setup::offline(policy).ignore_bearer_tokens().build()?))
    }

    pub(crate) async fn spell(
        &self,
        rule: &Rule,
        call: Call<'_>,
        caller: Caller,
    ) -> anyhow::Result<Option<Counted>> {
        // A reset heeds no bypass, and with a limit of its own the caller is never unlimited.
        let call = call.with_caller(caller.with_limits(rule.name(), "1/second")?);
        let decision = match self.0.reset(&call).await {
            Err(CallError::MissingPart { .. }) => return Ok(None),
            result => result?,
        };
        let shadow = decision.shadow_limits().next().is_some();
        let limit = decision.limits().chain(decision.shadow_limits()).next();
        Ok(limit.map(|limit| Counted { subject: limit.subject().to_owned(), shadow }))
    }
}

impl SubjectArgs {
    /// Whether a counter that everyone shares was asked for in so many words.
    pub(super) fn is_explicit(&self) -> bool {
        self.rule.is_some() || self.subject.is_some()
    }

    /// A flag whose value begins as a subject does, with that value.
    pub(super) fn misplaced_subject(&self) -> Option<(&'static str, &str)> {
        let names = [("--user", &self.user), ("--client", &self.client), ("--org", &self.org)];
        names.into_iter().find_map(|(flag, name)| {
            let name = name.as_deref()?;
            let (kind, _) = name.split_once(':')?;
            let is_part = |text: &str| text.parse::<KeyPart>().is_ok();
            (is_part(kind) || is_part(&format!("{kind}:name"))).then_some((flag, name))
        })
    }

    /// `None` if what is known does not make the rule's key.
    pub(super) async fn under(
        &self,
        rule: &Rule,
        speller: &Speller,
    ) -> anyhow::Result<Option<Counted>> {
        let call = Call::new(rule.name());
        let Some(subject) = &self.subject else {
            let with_part = |call, (part, value): &(KeyPart, String)| {
                Call::with_part(call, part.clone(), value)
            };
            return speller
                .spell(rule, self.parts.iter().fold(call, with_part), self.caller())
                .await;
        };

        let anonymous = Caller::new().with_ip(Ipv4Addr::LOCALHOST.into());
        let takes_address = speller.spell(rule, call.clone(), anonymous).await?.is_some();
        if !has_shape(subject, rule.key_parts(), takes_address) {
            return Ok(None);
        }
        speller.spell(rule, call.with_subject(subject), Caller::new()).await
    }

    pub(super) fn caller(&self) -> Caller {
        // An empty name is no name.
        let name = |name: &Option<String>| name.clone().unwrap_or_default();
        let caller = Caller::new()
            .with_user(name(&self.user))
            .with_client(name(&self.client))
            .with_org(name(&self.org));
        self.ip.into_iter().fold(caller, Caller::with_ip)
    }
}

/// Whether a key can come to this subject. With `takes_address`, `ip` stands in for an absent part.
fn has_shape(subject: &str, key: &[KeyPart], takes_address: bool) -> bool {
    let fits = |(piece, part): (&str, &KeyPart)| {
        let (kind, value) = piece.split_once(':').unwrap_or((piece, ""));
        match (kind, part) {
            (_, KeyPart::Global) => piece == "global",
            _ if value.is_empty() => false,
            ("user" | "client" | "ip", KeyPart::Actor) | ("pair", KeyPart::Pair(_)) => true,
            ("ip", _) if takes_address => true,
            _ => {
                let (piece, part) = (
                    percent_encoding::percent_decode_str(piece).decode_utf8_lossy(),
                    part.to_string(),
                );
                piece.starts_with(&format!("{part}{}", if part.contains(':') { '=' } else { ':' }))
            }
        }
    };
    subject.split('|').count() == key.len() && subject.split('|').zip(key).all(fits)
}
