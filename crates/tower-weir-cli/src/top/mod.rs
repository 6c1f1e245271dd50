//! `weir top`: who is throttled most, and by what.

mod leaders;
mod tally;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, anyhow, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use jiff::Timestamp;
use tally::{Report, Tally};
use tower_weir::audit::RedisStream;
use tower_weir::policy::Period;
use tower_weir::store::{Clock, SystemClock};

use crate::output::{self, counted};
use crate::setup;

/// Well above the longest event, whose every field is cut to a bounded length.
const LONGEST_LINE: u64 = 64 << 10;

/// Show the most throttled subjects and rules, from audit files or an audit stream
///
/// An event that stands for several denials counts as that many. Lines that are not events are
/// counted and passed over. Counts are exact up to 100,000 subjects; past that the largest are
/// kept, and the report says how far short they can be.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir top audit.jsonl audit.jsonl.1.gz
  weir top --redis redis://127.0.0.1 --stream weir:audit --since 15m
  weir top audit.jsonl --rule login -n 50 --json")]
pub(crate) struct Args {
    /// JSON Lines audit files, plain or gzip; - is standard input
    #[arg(value_name = "FILE", required_unless_present = "stream", conflicts_with = "stream")]
    files: Vec<PathBuf>,

    /// Read the audit stream at this Redis key
    #[arg(long, value_name = "KEY", requires = "redis")]
    stream: Option<String>,

    /// The Redis that has the stream
    #[arg(long, value_name = "URL", env = "REDIS_URL", hide_env_values = true)]
    redis: Option<String>,

    /// Only events this recent, like 15m or 2d, or since a time like 2026-03-01T12:00:00Z
    #[arg(long, value_name = "WHEN", value_parser = since)]
    since: Option<Timestamp>,

    /// Only this rule's events
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,

    /// How many rows to show in each table
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10)]
    rows: usize,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn since(text: &str) -> Result<Timestamp, &'static str> {
    let ago = || {
        let length = text.parse::<Period>().ok()?.duration();
        SystemTime::from(SystemClock.now()).checked_sub(length)?.try_into().ok()
    };
    (text.parse().ok().or_else(ago))
        .ok_or("write a length like 15m or 2d, or a time with its offset like 2026-03-01T12:00:00Z")
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut tally = Tally::new(args.since, args.rule);
    if let Some((key, url)) = args.stream.zip(args.redis) {
        read_stream(&url, &key, &mut tally)?;
    }
    for path in &args.files {
        read_file(path, &mut tally).map_err(|error| {
            anyhow!("{} cannot be read: {error}; give an audit file", path.display())
        })?;
    }
    let had_events = tally.has_read_any();
    let report = tally.finish(args.rows);
    ensure!(
        had_events || report.totals.unreadable == 0,
        "no line is an audit event; give what the file or stream sink wrote, not the app's log"
    );
    output::report(&report, args.json, for_people)?;
    Ok(ExitCode::SUCCESS)
}

#[tokio::main(flavor = "current_thread")]
async fn read_stream(url: &str, key: &str, tally: &mut Tally) -> anyhow::Result<()> {
    setup::log_to_stderr("error");
    let stream = RedisStream::new(&setup::reachable_redis(url).await?, key);
    let read = stream.for_each(|record| tally.add(record)).await;
    read.with_context(|| format!("the stream {key:?} cannot be read"))?;
    if !tally.has_read_any() {
        output::complain(&format!("note: there are no events at {key:?}; is that the sink's key?"));
    }
    Ok(())
}

fn read_file(path: &Path, tally: &mut Tally) -> io::Result<()> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut source = BufReader::new(source);
    let is_gzip = source.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    let source: Box<dyn Read> =
        if is_gzip { Box::new(MultiGzDecoder::new(source)) } else { Box::new(source) };
    let mut lines = BufReader::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(source));

    let mut line = Vec::new();
    while lines.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 {
        if line.len() as u64 == LONGEST_LINE && !line.ends_with(b"\n") {
            lines.skip_until(b'\n')?;
            tally.add_unreadable();
        } else if !line.trim_ascii().is_empty() {
            tally.add(&line);
        }
        line.clear();
    }
    Ok(())
}

fn for_people(report: &Report) -> String {
    let totals = &report.totals;
    let mut text = match totals.first.zip(totals.last) {
        Some((first, last)) => format!(
            "{}, and {} in shadow, from {first:.0} to {last:.0}\n",
            counted(totals.denied, "denial"),
            totals.shadow_denied
        ),
        None => "No denials\n".to_owned(),
    };
    if totals.unreadable > 0 {
        text += &format!("{} could not be read\n", counted(totals.unreadable, "line"));
    }
    if report.undercount > 0 {
        let by = report.undercount;
        text +=
            &format!("There are too many subjects to keep, so a count can be up to {by} short\n");
    }

    let name = |rule: &str, shadow| format!("{rule}{}", if shadow { " (shadow)" } else { "" });
    let or_dash = |text: &Option<String>| text.clone().unwrap_or("-".into());
    if !report.rules.is_empty() {
        let rows = (report.rules.iter())
            .map(|row| [row.count.to_string(), name(&row.rule, row.shadow), row.reason.clone()]);
        text += &format!("\n{}", output::table(["DENIED", "RULE", "REASON"], rows));
    }
    if !report.subjects.is_empty() {
        let rows = report.subjects.iter().map(|row| {
            [
                row.count.to_string(),
                name(&row.rule, row.shadow),
                or_dash(&row.latest.limit_type),
                or_dash(&row.latest.tier),
                format!("{:.0}", row.latest.last),
                row.subject.clone(),
            ]
        });
        let headings = ["DENIED", "RULE", "LIMIT", "TIER", "LAST", "SUBJECT"];
        text += &format!("\n{}", output::table(headings, rows));
    }
    text
}
