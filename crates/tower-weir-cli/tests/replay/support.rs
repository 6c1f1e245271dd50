//! Runs the command in a folder of its own.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::Value;
use tempfile::TempDir;

/// Denies every request, so that the report shows who each one was and when it came.
pub(crate) const DENY_ALL: &str = "rules: [{name: all, match: '*', limit: 0/minute}]";
pub(crate) const ONE_A_MINUTE: &str = "rules: [{name: all, match: '*', key: ip, limit: 1/minute}]";

pub(crate) struct Replay {
    dir: TempDir,
    args: Vec<String>,
    stdin: Vec<u8>,
}

impl Replay {
    pub(crate) fn of(policy: &str) -> Self {
        let replay = Self { dir: TempDir::new().unwrap(), args: Vec::new(), stdin: Vec::new() };
        replay.file("limits.yml", policy).args(&["--policy", "limits.yml"])
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(name), contents).unwrap();
        self
    }

    pub(crate) fn log(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.file(name, contents).args(&[name])
    }

    pub(crate) fn baseline(self, policy: &str) -> Self {
        self.file("old.yml", policy).args(&["--baseline", "old.yml"])
    }

    pub(crate) fn stdin(self, contents: impl Into<Vec<u8>>) -> Self {
        Self { stdin: contents.into(), ..self }
    }

    pub(crate) fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|arg| arg.to_string()));
        self
    }

    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
        command.arg("replay").args(&self.args).current_dir(&self.dir);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, more: &[&str]) -> Output {
        let mut child = self.command().args(more).spawn().unwrap();
        // A command that fails early closes the pipe; its exit status tells.
        let _ = child.stdin.take().unwrap().write_all(&self.stdin);
        child.wait_with_output().unwrap()
    }

    #[track_caller]
    pub(crate) fn text(&self, more: &[&str]) -> String {
        let output = self.run(more);
        assert_eq!(
            (output.status.code(), &*String::from_utf8_lossy(&output.stderr)),
            (Some(0), "")
        );
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text(&["--json"])).unwrap()
    }

    /// The exit status and standard error.
    pub(crate) fn failure(&self) -> (Option<i32>, String) {
        let output = self.run(&[]);
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    }
}

#[track_caller]
pub(crate) fn replay(policy: &str, log: impl AsRef<[u8]>) -> Value {
    Replay::of(policy).log("access.log", log).json()
}

/// A combined line, so many seconds into 1 March 2026. `who` is an address, or that and a user.
pub(crate) fn line(second: u32, who: &str, request: &str, status: u16) -> String {
    let (address, user) = who.split_once(' ').unwrap_or((who, "-"));
    let (day, hour, minute) = (1 + second / 86_400, second / 3_600 % 24, second / 60 % 60);
    let time = format!("{day:02}/Mar/2026:{hour:02}:{minute:02}:{:02} +0000", second % 60);
    format!("{address} - {user} [{time}] \"{request} HTTP/1.1\" {status} 12 \"-\" \"curl/8.5.0\"\n")
}

/// Requests of one address at these seconds.
pub(crate) fn at(seconds: impl IntoIterator<Item = u32>) -> String {
    seconds.into_iter().map(|second| line(second, "203.0.113.7", "GET /", 200)).collect()
}

pub(crate) fn gzip(contents: impl AsRef<[u8]>, level: Compression) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), level);
    encoder.write_all(contents.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
pub(crate) fn counts<const N: usize>(report: &Value, names: [&str; N]) -> [u64; N] {
    names.map(|name| report[name].as_u64().unwrap_or_else(|| panic!("no {name} in {report}")))
}

/// A group's rows, like `login ip:203.0.113.7 3`.
pub(crate) fn top(group: &Value) -> Vec<String> {
    let row = |row: &Value| {
        format!("{} {} {}", text(&row["rule"]), text(&row["subject"]), row["requests"])
    };
    group["top"].as_array().unwrap().iter().map(row).collect()
}

pub(crate) fn note_kinds(report: &Value) -> Vec<&str> {
    report["notes"].as_array().unwrap().iter().map(|note| text(&note["kind"])).collect()
}

/// The message of the note of this kind.
#[track_caller]
pub(crate) fn note<'a>(report: &'a Value, kind: &str) -> &'a str {
    let note = report["notes"].as_array().unwrap().iter().find(|note| note["kind"] == kind);
    text(&note.unwrap_or_else(|| panic!("no {kind} in {}", report["notes"]))["message"])
}

/// Under [`DENY_ALL`]: each subject, with its number of requests.
pub(crate) fn callers(report: &Value) -> Vec<String> {
    let mut rows: Vec<_> = top(&report["denials"]).iter().map(|row| row[4..].to_owned()).collect();
    rows.sort();
    rows
}

#[track_caller]
pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// How one line was read: its subject, time, method and path; or why it was not.
pub(crate) fn reading(policy: &str, line: impl AsRef<[u8]>, args: &[&str]) -> String {
    let output = Replay::of(policy).log("access.log", line).args(args).run(&["--json"]);
    let report: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    match (&report["denials"]["top"][0], &report["unreadable_samples"][0]) {
        (Value::Null, Value::Null) => "not denied".into(),
        (Value::Null, sample) => text(&sample["reason"]).into(),
        (row, _) => ["subject", "first", "example"].map(|name| text(&row[name])).join(" "),
    }
}
