//! `weir usage` and `weir reset`. Both name each key from the policy, so neither searches Redis.

mod report;
mod subjects;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use report::{Counters, Report, Skipped};
use subjects::{Counted, SubjectArgs};
pub(crate) use subjects::{Speller, other_part};
use tower_weir::policy::{Bypass, KeyPart, OnStoreError, Rule};
use tower_weir::{Call, Limiter, Policy};

use crate::{output, setup};

/// The policy's own is meant for the app, which is nearer to Redis than an operator is.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

/// Show one caller's counters, places in flight, bans, overrides and blocks in Redis
///
/// It shows every rule whose key fits what you give, shadow rules too, and spends nothing. Redis
/// does not know the caller's tier, so give --tier to see that tier's limits.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir usage --policy limits.yml --redis redis://127.0.0.1 --user alice --tier premium
  weir usage --policy limits.yml --ip 203.0.113.7 --rule login
  weir usage --policy limits.yml --subject 'user:alice|route:POST /orders' --json")]
pub(crate) struct UsageArgs {
    #[command(flatten)]
    args: Args,
}

/// Clear one caller's counters and bans in Redis
///
/// It clears every rule whose key fits what you give, for every tier, and prints what was in use.
/// A `global` counter is everyone's, and is cleared only when --rule or --subject names it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir reset --policy limits.yml --redis redis://127.0.0.1 --user alice
  weir reset --policy limits.yml --ip 203.0.113.7 --rule login")]
pub(crate) struct ResetArgs {
    #[command(flatten)]
    args: Args,
}

#[derive(clap::Args)]
struct Args {
    /// The policy file that the app runs
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,

    /// The app's Redis
    #[arg(long, value_name = "URL", env = "REDIS_URL", hide_env_values = true)]
    redis: String,

    /// The tier whose limits to show [default: that of a caller with none]
    #[arg(long)]
    tier: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    who: SubjectArgs,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Show,
    Clear,
}

pub(crate) fn usage(UsageArgs { args }: UsageArgs) -> anyhow::Result<ExitCode> {
    run(&args, Mode::Show)
}

pub(crate) fn reset(ResetArgs { args }: ResetArgs) -> anyhow::Result<ExitCode> {
    run(&args, Mode::Clear)
}

#[tokio::main(flavor = "current_thread")]
async fn run(args: &Args, mode: Mode) -> anyhow::Result<ExitCode> {
    setup::log_to_stderr("error");
    let policy = Policy::from_file(&args.policy)?;
    let (fitting, skipped) = select(&policy, &args.who, mode).await?;
    let limiter = connect(&policy, &args.redis).await?;
    if let Err(error) = limiter.controls().await {
        output::complain(&format!("warning: overrides and blocks are left out: {error}"));
    }

    let mut report = Report { reset: mode == Mode::Clear, rules: Vec::new(), skipped };
    for (rule, counted) in fitting {
        let caller = args.who.caller().with_tier(args.tier.clone().unwrap_or_default());
        let call = Call::new(rule.name()).with_subject(&counted.subject).with_caller(caller);
        let decision = limiter.peek(&call).await?;
        ensure!(
            decision.is_allowed() || decision.limits().next().is_some(),
            "Redis failed at rule {}; try again",
            rule.name()
        );
        if mode == Mode::Clear {
            let failed = || format!("rule {} was not reset, nor any after it", rule.name());
            drop(limiter.reset(&call).await.with_context(failed)?);
        }
        report.rules.push(Counters::new(
            rule,
            &counted,
            &decision,
            limiter.controls_on(&call).await?,
        )?);
    }
    output::report(&report, args.json, |report| {
        report.for_people() + &hints(report, args, &policy)
    })?;
    Ok(ExitCode::SUCCESS)
}

/// What the arguments may have been meant to say.
fn hints(report: &Report, args: &Args, policy: &Policy) -> String {
    let mut hints = String::new();
    match &args.tier {
        _ if !report.has_tiers() => {}
        None => {
            hints += "\nThe limits are those of a caller with no tier. For another, give --tier.\n";
        }
        Some(tier) if policy.rules().iter().any(|rule| rule.has_tier(tier)) => {}
        Some(tier) => {
            hints += &format!(
                "\nNo rule lists the tier {tier:?}, so the limits are those of a caller with none.\n"
            );
        }
    }
    if let Some((flag, subject)) = args.who.misplaced_subject().filter(|_| report.caller_is_idle())
    {
        hints += &format!(
            "\n{subject:?} looks like a whole subject; give it to --subject, not {flag}.\n"
        );
    }
    hints
}

/// The rules whose keys fit, and those whose keys do not.
async fn select<'a>(
    policy: &'a Policy,
    who: &SubjectArgs,
    mode: Mode,
) -> anyhow::Result<(Vec<(&'a Rule, Counted)>, Vec<Skipped>)> {
    let is_wanted =
        |rule: &&Rule| who.rule.as_ref().is_none_or(|name| name.eq_ignore_ascii_case(rule.name()));
    let (speller, mut fitting, mut skipped) = (Speller::new(policy)?, Vec::new(), Vec::new());
    for rule in policy.rules().iter().filter(is_wanted) {
        let is_spared =
            mode == Mode::Clear && rule.key_parts() == [KeyPart::Global] && !who.is_explicit();
        match who.under(rule, &speller).await?.filter(|_| !is_spared) {
            Some(counted) => fitting.push((rule, counted)),
            None => skipped.push(Skipped::new(rule)),
        }
    }
    match (&who.rule, fitting.is_empty()) {
        (Some(name), true) if skipped.is_empty() => {
            let names: Vec<_> = policy.rules().iter().map(Rule::name).collect();
            bail!("the policy has no rule named {name:?}; it has {}", names.join(", "))
        }
        (_, true) => bail!(
            "no rule's key fits what was given; give each part of one: {}",
            Skipped::list(&skipped)
        ),
        _ => Ok((fitting, skipped)),
    }
}

/// A limiter that reads every counter, and never takes a failed store for an unused one.
async fn connect(policy: &Policy, url: &str) -> anyhow::Result<Limiter> {
    let strict = |rule: Rule| rule.on_store_error(OnStoreError::Deny).shadow(false);
    let policy = (policy.rules().iter())
        .fold(policy.to_builder(), |policy, rule| policy.edit_rule(rule.name(), strict))
        .bypass(Bypass::new())
        .store_timeout(STORE_TIMEOUT)
        .build()?;
    let store = setup::reachable_redis(url).await?;
    Ok(setup::offline(&policy).ignore_bearer_tokens().store(store).build()?)
}
