//! Running `weir`, and reading what it prints and serves.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use weir_tests::{Client, OpenRequest, Request, Weir, eventually, weir_command};

/// A folder to run `weir` in.
pub(crate) struct Folder(TempDir);

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// One that has this policy as `limits.yml`.
    pub(crate) fn with_policy(policy: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.write("limits.yml", policy);
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// `words` are split at spaces; `more` are passed as they are.
    pub(crate) fn command(&self, words: &str, more: &[&str]) -> Command {
        let mut command = weir_command();
        command.args(words.split_whitespace()).args(more).current_dir(&self.0);
        command.env_remove("REDIS_URL").env_remove("RUST_LOG");
        command
    }

    pub(crate) fn run(&self, words: &str) -> Ran {
        self.run_with(words, &[])
    }

    pub(crate) fn run_with(&self, words: &str, more: &[&str]) -> Ran {
        Ran::of(&mut self.command(words, more))
    }
}

impl Ran {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let code = output.status.code().expect("an exit code");
        Self { code, stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(&self, code: i32, saying: &str) {
        let as_expected = self.code == code && self.stdout.is_empty();
        assert!(as_expected && self.stderr.contains(saying), "{saying}: {self:#?}");
    }
}

pub(crate) const WITH_METRICS: [&str; 2] = ["--metrics-listen", "127.0.0.1:0"];

pub(crate) fn metrics_addr(weir: &Weir) -> SocketAddr {
    eventually("the metrics address is printed", || {
        let stdout = weir.stdout();
        let line = stdout.lines().nth(1)?;
        line.strip_prefix("metrics on http://")?.strip_suffix("/metrics")?.parse().ok()
    })
}

pub(crate) async fn scrape(weir: &Weir) -> String {
    Client::new(metrics_addr(weir)).get("/metrics").await.text()
}

/// Each series, with its labels as the exporter writes them.
pub(crate) async fn series(weir: &Weir) -> BTreeMap<String, f64> {
    let text = scrape(weir).await;
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let samples = samples.filter_map(|line| line.rsplit_once(' '));
    samples.map(|(name, value)| (name.to_owned(), value.parse().unwrap())).collect()
}

/// A stream at this path, which keeps its place in flight until it is dropped.
pub(crate) async fn take_place_if(wanted: bool, weir: &Weir, path: &str) -> Option<OpenRequest> {
    let request = wanted.then(|| Request::get(format!("{path}?stream_ms=600000")))?;
    let mut stream = weir.client().open(request).await;
    assert_eq!(stream.head().await.status, 200);
    Some(stream)
}

/// Replaces a file at one stroke, as deploy tools do.
pub(crate) fn rename_over(path: &Path, contents: impl AsRef<[u8]>) {
    let next = path.with_extension("next");
    fs::write(&next, contents).unwrap();
    fs::rename(next, path).unwrap();
}

pub(crate) fn audit_events(path: &Path) -> Vec<Value> {
    let text = fs::read_to_string(path).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// These fields of each object in an array, as an array of arrays.
pub(crate) fn columns(rows: &Value, fields: &[&str]) -> Value {
    let row = |row: &Value| fields.iter().map(|field| row[field].clone()).collect::<Value>();
    rows.as_array().unwrap().iter().map(row).collect()
}

pub(crate) fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

pub(crate) fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// The first clause of each warning.
pub(crate) fn clauses(report: &Value) -> Vec<String> {
    let clause = |warning: &Value| {
        warning["message"].as_str().unwrap().split([';', ',']).next().unwrap().to_owned()
    };
    report["warnings"].as_array().unwrap().iter().map(clause).collect()
}
