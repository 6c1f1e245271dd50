//! `weir list`: what is in force, until when and why.

use std::process::ExitCode;
use std::time::SystemTime;

use jiff::Timestamp;
use serde::Serialize;
use tower_weir::control::{Banned, Control};
use tower_weir::policy::Limit;

use super::receipt::{burst, spelled};
use super::session::{Audit, Place};
use crate::output;

/// Show the overrides, blocks and bans in force
///
/// Bans lie among the counters, so if a rule has `ban` it goes through the keys with SCAN, 500 at
/// a time. Behind a proxy, or for a user without +scan, it lists the rest and says that the bans
/// are not known.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir list --policy limits.yml --redis redis://127.0.0.1
  weir list --policy limits.yml --json")]
pub(crate) struct Args {
    #[command(flatten)]
    place: Place,

    /// Do not search for bans
    #[arg(long)]
    no_bans: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    overrides: Vec<Control>,
    blocks: Vec<Control>,
    bans: Vec<Banned>,
    /// Why `bans` is empty though there may be some.
    bans_unknown: Option<String>,
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let limiter = args.place.connect(&args.place.policy()?, &Audit::default()).await?;
    let (overrides, blocks) =
        limiter.controls().await?.into_iter().partition(|it| it.rule.is_some());
    let bans = match args.no_bans {
        true => Err("--no-bans was given".to_owned()),
        false => limiter.bans().await.map_err(|error| error.to_string()),
    };
    let bans_unknown = bans.as_ref().err().cloned();
    let report = Report { overrides, blocks, bans: bans.unwrap_or_default(), bans_unknown };
    output::report(&report, args.json, Report::for_people)?;
    Ok(ExitCode::SUCCESS)
}

impl Report {
    fn for_people(&self) -> String {
        let time =
            |time: SystemTime| format!("{:.0}", Timestamp::try_from(time).unwrap_or_default());
        let of_limit = |limit: &Limit| match burst(limit) {
            Some(burst) => format!("{limit} with a burst of {burst}"),
            None => spelled(limit),
        };
        let of_control = |control: &Control| {
            let what = match (&control.rule, &control.limits[..]) {
                (None, _) => "blocked".into(),
                _ if control.shadow => "shadow".into(),
                (_, []) => "unlimited".into(),
                (_, limits) => Vec::from_iter(limits.iter().map(of_limit)).join(", "),
            };
            let (rule, reason) = (control.rule.as_deref(), control.reason.as_deref());
            let [rule, reason] = [rule.unwrap_or("*"), reason.unwrap_or("-")].map(str::to_owned);
            [rule, control.subject.clone(), what, time(control.until), reason]
        };
        let of_ban = |ban: &Banned| {
            let why = "denied too often".into();
            [ban.rule.clone(), ban.subject.clone(), "banned".into(), time(ban.until), why]
        };
        let controls = self.overrides.iter().chain(&self.blocks).map(of_control);
        let rows = Vec::from_iter(controls.chain(self.bans.iter().map(of_ban)));
        let text = match (rows.is_empty(), &self.bans_unknown) {
            (true, None) => "No overrides, blocks or bans are in force.\n".into(),
            (true, Some(_)) => "No overrides or blocks are in force.\n".into(),
            _ => output::table(["RULE", "SUBJECT", "IN FORCE", "UNTIL", "REASON"], rows),
        };
        match &self.bans_unknown {
            Some(cause) => {
                format!("{text}\nBans are not listed: {cause}. `weir usage` shows one caller's.\n")
            }
            None => text,
        }
    }
}
