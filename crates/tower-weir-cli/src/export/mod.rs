//! `weir export`: writes a policy's floors as another product's configuration.
//!
//! The library says which rules an edge can enforce and how much each admits. A file for each
//! product puts that in its syntax and within its limits.

mod aws_waf;
mod names;
mod nginx;
mod remarks;

use std::path::PathBuf;
use std::process::ExitCode;

use tower_weir::Policy;
use tower_weir::policy::OnStoreError;

use crate::output;
use remarks::Omissions;

/// Write the floors that are keyed by address as rules for nginx or AWS WAF
///
/// Each becomes a coarse outer wall, wide enough for all that the policy admits. The rules go to
/// standard output. What cannot be exported is named on standard error.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir export nginx --policy limits.yml > /etc/nginx/conf.d/weir.conf
  weir export aws-waf --policy limits.yml > waf-rules.json")]
pub(crate) struct Args {
    /// What to write rules for
    target: Target,

    /// The policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,

    /// Also export floors with `on_store_error: allow` or `local`. The wall then stands during an
    /// outage of the store, when the policy would admit more
    #[arg(long)]
    despite_outages: bool,

    /// For nginx: turn nothing on, and give as comments the lines to put in a server or location
    #[arg(long)]
    zones_only: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Target {
    /// A snippet to include in `http {}`
    Nginx,
    /// A JSON list of rules for a web ACL
    AwsWaf,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    if args.zones_only && args.target != Target::Nginx {
        output::complain("error: --zones-only is for nginx; leave it out");
        return Ok(ExitCode::from(2));
    }
    let policy = Policy::from_file(&args.policy)?;
    let (strict, ignoring_outages) = (policy.edge(), with_outages_refused(&policy)?.edge());
    let outages_matter = ignoring_outages.rules().len() > strict.rules().len();
    let edge = if args.despite_outages { ignoring_outages } else { strict };

    let mut unknowns = edge.unknowns().to_vec();
    if args.despite_outages && outages_matter {
        unknowns.push(
            "Whether the store is down. The policy then admits more, and the edge does not.".into(),
        );
    }
    let mut omissions = Omissions::default();
    edge.left_out().for_each(|(rule, why)| omissions.add(rule, why));
    let (text, exported) = match args.target {
        Target::Nginx => nginx::export(&edge, &unknowns, args.zones_only, &mut omissions),
        Target::AwsWaf => {
            // JSON has no comments to say it in.
            output::complain(&aws_waf::preface(&edge, &unknowns));
            aws_waf::export(&edge, &mut omissions)?
        }
    };
    omissions.lines().for_each(|line| output::complain(&format!("not exported: {line}")));
    if !args.despite_outages && outages_matter {
        output::complain("note: --despite-outages exports floors whatever `on_store_error` says");
    }
    if exported == 0 {
        output::complain(
            "warning: no rule was exported; add one with `floor: true`, `key: ip` and a `match`",
        );
    }
    output::print(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// The same policy, but admitting nothing more when the store fails.
fn with_outages_refused(policy: &Policy) -> anyhow::Result<Policy> {
    let edited = policy.rules().iter().fold(policy.to_builder(), |builder, rule| {
        builder.edit_rule(rule.name(), |rule| rule.on_store_error(OnStoreError::Deny))
    });
    Ok(edited.build()?)
}
