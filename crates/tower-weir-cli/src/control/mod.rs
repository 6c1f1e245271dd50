//! `weir override`, `block`, `lift` and `list`. Each makes a limiter of its own on the app's Redis.

mod list;
mod receipt;
mod session;
mod target;

use std::process::ExitCode;

use anyhow::ensure;
pub(crate) use list::{Args as ListArgs, run as list};
use receipt::Receipt;
use session::{Audit, Place};
use target::TargetArgs;
use tower_weir::control::{Change, Target};
use tower_weir::policy::{Limit, Period};

use crate::output;

/// Give a caller other limits under one rule, for a while
///
/// They stand in for the tier's, and what was used stays used. Every process heeds them within two
/// seconds. Under a key of several parts, one part covers every subject that has it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir override --policy limits.yml --rule search --user alice --limit 600/minute --limit 50k/day --for 1d
  weir override --policy limits.yml --rule team --org acme --limit unlimited --for 2h --reason 'ticket 4711'
  weir override --policy limits.yml --rule search --everyone --shadow --for 1h")]
pub(crate) struct OverrideArgs {
    /// The rule
    #[arg(long, value_name = "NAME")]
    rule: String,

    /// A limit like 600/minute, or unlimited. Give all that are to apply
    #[arg(long = "limit", value_name = "LIMIT", num_args = 1.., required_unless_present = "shadow")]
    limits: Vec<String>,

    /// Make the one limit a token bucket of this size
    #[arg(long, value_name = "N")]
    burst: Option<u64>,

    /// Keep the limits, and count and audit them, but deny nothing
    #[arg(long, conflicts_with_all = ["limits", "burst"])]
    shadow: bool,

    /// How long it lasts, like 30m, 12h or 7d; 366d at most
    #[arg(long = "for", value_name = "LENGTH", value_parser = length)]
    lasts: Period,

    #[command(flatten)]
    common: Common,
}

/// Refuse a caller or a network under every rule, for a while
///
/// Each of their requests that meets a rule is refused as under a ban, even if `bypass` names them.
/// Every process heeds it within two seconds. No response shows the reason.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir block --policy limits.yml --redis redis://127.0.0.1 --user mallory --for 1d --reason scraping
  weir block --policy limits.yml --ip 203.0.113.0/24 --for 30m")]
pub(crate) struct BlockArgs {
    /// How long it lasts, like 30m, 12h or 7d; 366d at most
    #[arg(long = "for", value_name = "LENGTH", value_parser = length)]
    lasts: Period,

    #[command(flatten)]
    common: Common,
}

/// End a block, or with --rule an override
///
/// Name the caller as `weir list` shows it. A ban is lifted by `weir reset`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir lift --policy limits.yml --redis redis://127.0.0.1 --ip 203.0.113.0/24
  weir lift --policy limits.yml --rule search --everyone")]
pub(crate) struct LiftArgs {
    /// The rule of the override [default: end a block]
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,

    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    place: Place,

    /// Why, for `weir list` and the audit event
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,

    #[command(flatten)]
    audit: Audit,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    target: TargetArgs,
}

fn length(text: &str) -> Result<Period, &'static str> {
    text.parse().map_err(|_| "write a whole number and one unit, from 1s to 366d, like 90m")
}

pub(crate) fn set_override(args: &OverrideArgs) -> anyhow::Result<ExitCode> {
    let (rule, lasts) = (&args.rule, args.lasts.duration());
    let bucket = args.burst.map(|burst| {
        ensure!(args.limits.len() == 1, "--burst is for one limit; give --limit once");
        Ok(args.limits[0].parse::<Limit>()?.with_burst(burst)?)
    });
    let bucket = bucket.transpose()?;
    run(&args.common, Some(rule), |target| match bucket {
        _ if args.shadow => Change::shadow(rule, target, lasts),
        Some(bucket) => Change::limits(rule, target, bucket, lasts),
        None => Change::limits(rule, target, args.limits.clone(), lasts),
    })
}

pub(crate) fn block(args: &BlockArgs) -> anyhow::Result<ExitCode> {
    run(&args.common, None, |target| Change::block(target, args.lasts.duration()))
}

pub(crate) fn lift(args: &LiftArgs) -> anyhow::Result<ExitCode> {
    run(&args.common, args.rule.as_deref(), |target| match &args.rule {
        Some(rule) => Change::lift_override(rule, target),
        None => Change::lift_block(target),
    })
}

#[tokio::main(flavor = "current_thread")]
async fn run(
    args: &Common,
    rule: Option<&str>,
    change: impl FnOnce(Target) -> Change,
) -> anyhow::Result<ExitCode> {
    let policy = args.place.policy()?;
    let change = change(args.target.under(rule, &policy).await?);
    let limiter = args.place.connect(&policy, &args.audit).await?;
    let changed =
        limiter.control(change.with_reason(args.reason.clone().unwrap_or_default())).await?;

    let is_unrecorded = args.audit.is_wanted()
        && !changed.audited
        && (changed.made.is_some() || changed.ended.is_some());
    // The change is made, so a failure to read the rest must not hide that.
    let in_force = limiter.controls().await.unwrap_or_default();
    let place = args.place.as_arguments() + &args.audit.as_arguments();
    let receipt = Receipt::new(changed, rule, &in_force, &place);
    output::report(&receipt, args.json, Receipt::for_people)?;
    ensure!(!is_unrecorded, "the change is made, but its audit event is only in the log above");
    Ok(ExitCode::SUCCESS)
}
