//! Finding programs, and child processes that do not outlive their test.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

use crate::{Outcome, eventually};

/// Where servers are installed, though an ordinary user's `PATH` leaves them out.
const SERVER_DIRS: [&str; 4] = ["/usr/local/sbin", "/usr/sbin", "/sbin", "/opt/homebrew/sbin"];

/// A command for an installed program, such as `promtool`. Panics if it is missing.
#[track_caller]
pub fn program(name: &str) -> Command {
    let path = env::var_os("PATH").unwrap_or_default();
    let dirs = env::split_paths(&path).chain(SERVER_DIRS.map(PathBuf::from));
    match dirs.map(|dir| dir.join(name)).find(|file| file.is_file()) {
        Some(file) => Command::new(file),
        None => panic!("`{name}` is not installed; scripts/test installs what the tests need"),
    }
}

/// A command for a program in one of the environments that `.ci/conda-forge` makes. Panics if it
/// is missing.
#[track_caller]
pub fn conda_program(environment: &str, name: &str) -> Command {
    let root = env::var_os("WEIR_CONDA_DIR").map(PathBuf::from);
    match root
        .map(|root| root.join(environment).join("bin").join(name))
        .filter(|file| file.is_file())
    {
        Some(file) => Command::new(file),
        None => panic!(
            "`{name}` is not in $WEIR_CONDA_DIR/{environment}; .ci/conda-forge installs it and runs this test"
        ),
    }
}

/// Runs a command to its end and returns its standard output. Panics if it fails.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|e| panic!("cannot run {command:?}: {e}"));
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} ended with {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

/// A child process, killed on drop. If the test is failing, the end of its output is printed.
///
/// It stays in the test's process group, so that Ctrl-C and test runners reach it too.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Mutex<Child>,
    // Files, because a pipe that nobody drains would stall the child.
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts `command` and captures its output.
    pub fn spawn(command: &mut Command) -> Self {
        let name = command.get_program().display().to_string();
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("create a file"));
        let child = command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().expect("open the stdout file"))
            .stderr(stderr.reopen().expect("open the stderr file"))
            .spawn()
            .unwrap_or_else(|e| panic!("cannot start {name}: {e}"));
        Self { name, child: Mutex::new(child), stdout, stderr }
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.child.lock().id()
    }

    /// Standard output so far.
    pub fn stdout(&self) -> String {
        read_text(self.stdout.path())
    }

    /// Standard error so far.
    pub fn stderr(&self) -> String {
        read_text(self.stderr.path())
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().try_wait().expect("poll the child")
    }

    /// Like [`eventually`], but fails at once if the process ends first.
    #[track_caller]
    pub fn wait_until<O: Outcome>(&self, what: &str, mut check: impl FnMut() -> O) -> O::Value {
        eventually(&format!("{} {what}", self.name), || {
            let ended = self.exit_status();
            let value = check().into_option();
            if let (None, Some(status)) = (&value, ended) {
                panic!("{} ended ({status}) before it {what}\n{}", self.name, self.last_words());
            }
            value
        })
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&self) {
        let mut child = self.child.lock();
        // An error means that it has ended already.
        let _ = child.kill();
        let _ = child.wait();
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn terminate(&self) -> ExitStatus {
        self.terminate_while(|| {})
    }

    /// Sends SIGTERM, runs `meanwhile`, and waits for the end.
    #[track_caller]
    pub fn terminate_while(&self, meanwhile: impl FnOnce()) -> ExitStatus {
        self.signal(Signal::TERM);
        meanwhile();
        eventually(&format!("{} ends after SIGTERM", self.name), || self.exit_status())
    }

    /// Sends SIGSTOP: sockets stay open, but nothing answers.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    /// Sends SIGCONT.
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        let mut child = self.child.lock();
        // Once the child is reaped, its id may belong to another process.
        if child.try_wait().expect("poll the child").is_none() {
            kill_process(Pid::from_child(&child), signal).expect("signal the child");
        }
    }

    fn last_words(&self) -> String {
        let output = self.stdout() + &self.stderr();
        let lines: Vec<_> = output.lines().collect();
        lines[lines.len().saturating_sub(20)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- last output of {} ({})\n{}", self.name, self.pid(), self.last_words());
        }
    }
}

pub(crate) fn temp_dir() -> TempDir {
    TempDir::with_prefix("weir-").expect("create a temporary directory")
}

pub(crate) fn write_file(dir: &TempDir, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let path = dir.path().join(name);
    fs::write(&path, contents).unwrap_or_else(|e| panic!("cannot write {}: {e}", path.display()));
    path
}

pub(crate) fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
