//! `weir replay`: who would have been throttled, from access logs.
//!
//! One thread reads the logs and puts their lines in order of time (`log`). Another sends each
//! through the real layer, on the log's clock, and counts what comes of it (`play`). `report`
//! says it as text, JSON or HTML.

mod log;
mod play;
mod printable;
mod report;

use std::collections::HashSet;
use std::fs;
use std::io::{self, IsTerminal, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tower_weir::Policy;

use self::log::{FieldMapping, LogFile, Names, Reading, WantedParts};
use self::play::{Replay, Setup};
use self::report::Report;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  weir replay --policy limits.yml /var/log/nginx/access.log*
  weir replay --policy new.yml --baseline limits.yml --html report.html access.log
  kubectl logs deploy/api | weir replay --policy limits.yml --field tier=plan --json";

/// Show who would have been throttled, from access logs
///
/// Each line goes through the real limiter, in memory and on the log's own clock. It reads the
/// common and combined formats of nginx and Apache, JSON lines, and the access logs of ALB,
/// CloudFront, Cloudflare, Google's load balancer, Heroku, HAProxy, Envoy, Istio, Traefik, Caddy
/// and tower-http. They may be gzipped, and inside what Docker, Compose, Kubernetes, syslog or
/// journald put around a line.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The policy to try
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,

    /// Compare with this policy, usually the one in force: who is newly denied or newly admitted
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,

    /// Also write the report as one self-contained page, with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// How many subjects to list
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,

    /// The log is that of a proxy, which reaches the app from this address
    ///
    /// Each line's address is then added to the forwarding header, as the proxy does. Without
    /// this, a line's address is taken for the app's own peer.
    #[arg(long, value_name = "IP")]
    proxy: Option<IpAddr>,

    /// The name that a line gives a value, like tier=plan or user=auth.login; may be repeated
    ///
    /// NAME is time, request, method, path, query, status, ip, forwarded_for, user, tier, client,
    /// org, roles, claims, or a key part: header:NAME, claim:NAME or custom:NAME.
    #[arg(long = "field", value_name = "NAME=FIELD")]
    fields: Vec<FieldMapping>,

    /// How many lines too late a line may come and still be put in its place
    #[arg(long, value_name = "LINES", default_value_t = 100_000)]
    reorder: usize,

    /// The most pairs of rule and subject to keep counters for at one time
    #[arg(long, value_name = "N", default_value_t = 5_000_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    capacity: u32,

    /// Access logs, in any order; none, or -, is standard input
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let policy = Policy::from_file(&args.policy)?;
    let baseline = args.baseline.as_ref().map(Policy::from_file).transpose()?;
    let parts = WantedParts::of([&policy].into_iter().chain(&baseline));
    let setup = Setup { parts: &parts, proxy: args.proxy, capacity: args.capacity as usize };
    let mut replay = Replay::new(&policy, baseline.as_ref(), setup)?;

    let inputs = open(args.logs)?;
    if let Some(path) = &args.html {
        reserve_page(path)?;
    }
    let names = inputs.iter().map(|input| input.name.clone()).collect();
    let reading = play(inputs, Names::new(&parts, &args.fields), args.reorder, &mut replay)?;

    let report = Report::new(
        report::Sources { policy: &args.policy, baseline: args.baseline.as_deref(), logs: names },
        replay.finish(),
        reading,
        &parts,
        args.top,
    );
    // Neither output is given up because the other failed: the replay may have taken long.
    let printed = output::report(&report, args.json, Report::to_string);
    if let Some(path) = &args.html {
        fs::write(path, report.to_html()).with_context(|| cannot_write(path))?;
    }
    printed?;
    // A script must not take "nobody is denied" from a log that was not understood.
    if report.is_of_nothing_readable() {
        bail!(
            "no line could be read as a request; give an access log in a format that --help \
             lists. In JSON lines, --field can name the fields. An app with tower-http logs its \
             requests under RUST_LOG=tower_http=debug"
        );
    }
    Ok(ExitCode::SUCCESS)
}

fn open(mut paths: Vec<PathBuf>) -> anyhow::Result<Vec<LogFile>> {
    if paths.is_empty() {
        if io::stdin().is_terminal() {
            bail!("there is no log to replay; name one, or pipe it in");
        }
        paths.push("-".into());
    }
    let mut seen = HashSet::new();
    if let Some(twice) =
        paths.iter().find(|path| !seen.insert(path.canonicalize().unwrap_or((*path).clone())))
    {
        bail!("{} is given twice, which would double its traffic; name it once", twice.display());
    }
    paths.iter().map(|path| LogFile::open(path)).collect()
}

/// Finds out before the replay whether the page can be written. `--html *.log`, with the page's
/// name forgotten, must not cost anyone a log.
fn reserve_page(path: &Path) -> anyhow::Result<()> {
    let mut start = Vec::new();
    if path.is_file() {
        let read = fs::File::open(path).and_then(|file| file.take(64).read_to_end(&mut start));
        read.with_context(|| cannot_write(path))?;
    }
    let is_named_html = path.extension().is_some_and(|end| end == "html" || end == "htm");
    if !start.is_empty() && !is_named_html && !start.starts_with(b"<!DOCTYPE html>") {
        bail!(
            "--html would overwrite {}, which is not a page; give it a name like report.html",
            path.display()
        );
    }
    fs::File::options().append(true).create(true).open(path).with_context(|| cannot_write(path))?;
    Ok(())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the report to {}", path.display())
}

fn play(
    inputs: Vec<LogFile>,
    names: Names,
    reorder: usize,
    replay: &mut Replay<'_>,
) -> anyhow::Result<Reading> {
    let progress = progress(inputs.iter().map(|input| input.size).sum())?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let (sender, batches) = mpsc::sync_channel(4);
    // The reader has time to spare, and it is quicker at freeing what it allocated.
    let (give_back, played) = mpsc::channel();
    let emit = move |batch: log::Batch| {
        _ = sender.send(batch);
        played.try_iter().for_each(drop);
    };
    let reader = thread::Builder::new().name("weir-log".into()).spawn({
        let progress = progress.clone();
        move || log::read(inputs, names, reorder, &progress, emit)
    })?;
    for batch in batches {
        runtime.block_on(replay.play(&batch));
        progress.set_message(replay.summary());
        _ = give_back.send(batch);
    }
    reader.join().map_err(|_| anyhow!("the thread that reads the logs failed"))?
}

/// It draws only where standard error is a terminal. A pipe has no size, and so gets no bar.
fn progress(size: Option<u64>) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match size {
        Some(size) => (ProgressBar::new(size), "{percent:>3}% {wide_bar} {eta} left  {msg}"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read  {msg}"),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
