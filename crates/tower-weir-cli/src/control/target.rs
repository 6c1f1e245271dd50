//! Whom the arguments name.

use anyhow::{Context, bail, ensure};
use clap::builder::NonEmptyStringValueParser as NonEmpty;
use tower_weir::control::Target;
use tower_weir::policy::KeyPart;
use tower_weir::{Call, Caller, Policy};

use crate::counters::{Speller, other_part};

#[derive(clap::Args)]
#[command(next_help_heading = "For whom")]
#[group(required = true, multiple = true)]
pub(super) struct TargetArgs {
    /// The user
    #[arg(long, value_parser = NonEmpty::new())]
    user: Option<String>,

    /// The API client
    #[arg(long, value_parser = NonEmpty::new())]
    client: Option<String>,

    /// The organisation
    #[arg(long, value_parser = NonEmpty::new())]
    org: Option<String>,

    /// The client address, cut to the policy's prefix; for a block, a network too
    #[arg(long, value_parser = NonEmpty::new())]
    ip: Option<String>,

    /// For an override, another key part, like param:id=7 or header:x-api-key=KEY
    #[arg(long = "part", value_name = "PART=VALUE", value_parser = other_part)]
    parts: Vec<(KeyPart, String)>,

    /// The whole subject, as an audit event, `weir top` or `weir list` spells it
    #[arg(long, value_parser = NonEmpty::new())]
    #[arg(conflicts_with_all = ["user", "client", "org", "ip", "parts"])]
    subject: Option<String>,

    /// For an override, every subject that has none of its own
    #[arg(long, conflicts_with_all = ["user", "client", "org", "ip", "parts", "subject"])]
    everyone: bool,
}

impl TargetArgs {
    /// The target of an override under this rule, or with none of a block.
    pub(super) async fn under(
        &self,
        rule: Option<&str>,
        policy: &Policy,
    ) -> anyhow::Result<Target> {
        let given = [
            self.user.as_ref().map(Target::user),
            self.client.as_ref().map(Target::client),
            self.org.as_ref().map(Target::org),
            self.ip.as_ref().map(Target::ip),
            self.subject.as_ref().map(Target::subject),
            self.everyone.then(Target::everyone),
        ];
        let given = Vec::from_iter(given.into_iter().flatten());
        match (&given[..], rule) {
            ([only], _) if self.parts.is_empty() => Ok(only.clone()),
            (_, Some(rule)) => self.spelled(rule, policy, given.len()).await,
            (_, None) => bail!("a block is for one of --user, --client, --org or --ip; give one"),
        }
    }

    /// `names` is how many of --user, --client, --org and --ip were given.
    async fn spelled(&self, name: &str, policy: &Policy, names: usize) -> anyhow::Result<Target> {
        let rule = (policy.rules().iter().find(|rule| rule.name().eq_ignore_ascii_case(name)))
            .with_context(|| format!("the policy has no rule named {name:?}; check --rule"))?;
        let key = Vec::from_iter(rule.key_parts().iter().map(KeyPart::to_string)).join(" + ");
        let is_pair = |part: &&KeyPart| matches!(part, KeyPart::Pair(_));
        let most = rule.key_parts().len() + rule.key_parts().iter().filter(is_pair).count();
        let are_known = self.parts.iter().all(|(part, _)| rule.key_parts().contains(part));
        ensure!(
            are_known && names + self.parts.len() <= most,
            "rule {name} counts by {key}; give only the parts of that"
        );
        // One part alone is spelled as it would be if it were the whole key.
        let policy = match &self.parts[..] {
            [(only, _)] if names == 0 => {
                &policy.to_builder().edit_rule(name, |rule| rule.key([only.clone()])).build()?
            }
            _ => policy,
        };
        let text = |name: &Option<String>| name.clone().unwrap_or_default();
        let mut caller = Caller::new()
            .with_user(text(&self.user))
            .with_client(text(&self.client))
            .with_org(text(&self.org));
        if let Some(ip) = &self.ip {
            caller = caller.with_ip(ip.parse().context("--ip is not one address")?);
        }
        let with_part =
            |call, (part, value): &(KeyPart, String)| Call::with_part(call, part.clone(), value);
        let call = self.parts.iter().fold(Call::new(name), with_part);
        match Speller::new(policy)?.spell(rule, call, caller).await? {
            Some(counted) if counted.subject != "global" => Ok(Target::subject(counted.subject)),
            Some(_) => bail!("rule {name} has one counter for all; give --everyone"),
            None => bail!("rule {name} counts by {key}; give each part of that"),
        }
    }
}
