//! `weir check`: a policy's errors and likely mistakes.

mod openapi;
mod redis;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use serde::Serialize;
use tower_weir::Policy;
use tower_weir::policy::{PolicyError, Warning};

use crate::output::{self, counted};

/// Validate a policy, and warn of likely mistakes
///
/// It warns of a limit that can never bind or never admit, a key that callers choose freely with no
/// address rule beside it, a `reset_on` that a guesser can set off, an `except` that takes nothing
/// out, issuers that are not kept apart, a `body:` path or `timezone` that has no effect, and a name
/// with an invisible character. With --openapi it also warns of patterns that match no route, and
/// of routes that no rule covers. It reads no secret and no key file, so it can run in CI.
///
/// With --redis it also connects, and tries all that the policy needs of that server, on keys of
/// its own that it removes again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir check limits.yml
  weir check limits.yml --openapi openapi.yml --strict
  weir check limits.yml --redis \"$REDIS_URL\"")]
pub(crate) struct Args {
    /// The policy file
    #[arg(required_unless_present = "policy")]
    file: Option<PathBuf>,

    /// The policy file, as the other commands take it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    policy: Option<PathBuf>,

    /// The app's routes: OpenAPI 3 or Swagger 2, in YAML or JSON
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,

    /// What the app sees before each OpenAPI path [default: the first server's path]
    #[arg(long, value_name = "PATH", requires = "openapi")]
    base_path: Option<String>,

    /// The Redis to try the policy on, as the app would be given it
    #[arg(long, value_name = "URL")]
    redis: Option<String>,

    /// Exit with 1 on a warning too
    #[arg(long)]
    strict: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    valid: bool,
    rules: Option<u64>,
    /// How many operations the OpenAPI file has.
    routes: Option<u64>,
    /// Whether the server of `--redis` can serve the policy.
    #[serde(skip_serializing_if = "Option::is_none")]
    redis: Option<bool>,
    errors: Vec<Finding>,
    warnings: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    line: Option<usize>,
    field: Option<String>,
    message: String,
    #[serde(skip)]
    text: String,
}

impl Finding {
    fn of_redis(message: String) -> Self {
        Self { line: None, field: None, text: message.clone(), message }
    }
}

impl From<PolicyError> for Finding {
    fn from(error: PolicyError) -> Self {
        let (field, message) = (error.field().map(str::to_owned), error.message().to_owned());
        Self { line: error.line(), field, message, text: error.to_string() }
    }
}

impl From<Warning> for Finding {
    fn from(warning: Warning) -> Self {
        let (field, message) = (warning.field().map(str::to_owned), warning.message().to_owned());
        Self { line: warning.line(), field, message, text: warning.to_string() }
    }
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let file = args.file.as_ref().or(args.policy.as_ref()).context("name the policy file")?;
    let report = match Policy::from_file(file) {
        Ok(policy) => review(&policy, args)?,
        Err(error) if args.json => {
            let errors = vec![error.into()];
            Report {
                valid: false,
                rules: None,
                routes: None,
                redis: None,
                errors,
                warnings: Vec::new(),
            }
        }
        Err(error) => return Err(error.into()),
    };
    output::report(&report, args.json, |report| for_people(report, file))?;
    let passes = report.errors.is_empty() && (report.warnings.is_empty() || !args.strict);
    Ok(if passes { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn review(policy: &Policy, args: &Args) -> anyhow::Result<Report> {
    let read = |path: &PathBuf| {
        openapi::routes(path, args.base_path.as_deref()).with_context(|| path.display().to_string())
    };
    let routes = args.openapi.as_ref().map(read).transpose()?;
    let mut warnings = policy.warnings();
    if let Some(routes) = &routes {
        let routes = routes.iter().map(|(method, path)| (method.clone(), path.as_str()));
        warnings.extend(policy.route_warnings(routes));
    }
    let mut report = Report {
        valid: true,
        rules: Some(policy.rules().len() as u64),
        routes: routes.map(|routes| routes.len() as u64),
        redis: None,
        errors: Vec::new(),
        warnings: warnings.into_iter().map(Finding::from).collect(),
    };
    if let Some(url) = &args.redis {
        match redis::try_policy(policy, url) {
            Ok(advice) => report.warnings.extend(advice.into_iter().map(Finding::of_redis)),
            Err(error) if args.json => report.errors.push(Finding::of_redis(format!("{error:#}"))),
            Err(error) => return Err(error),
        }
        report.redis = Some(report.errors.is_empty());
    }
    Ok(report)
}

fn for_people(report: &Report, file: &Path) -> String {
    let counts = [
        (report.rules, "rule"),
        (report.routes, "route"),
        (Some(report.warnings.len() as u64), "warning"),
    ];
    let counts: Vec<_> =
        counts.into_iter().filter_map(|(count, noun)| Some(counted(count?, noun))).collect();
    let findings: String =
        report.warnings.iter().map(|finding| format!("warning: {}\n", finding.text)).collect();
    let served = if report.redis == Some(true) { "Redis can serve it\n" } else { "" };
    format!("{findings}{} is valid: {}\n{served}", file.display(), counts.join(", "))
}
