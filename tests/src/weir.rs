//! The `weir` command as a real process.

use std::{
    env,
    ffi::OsStr,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
};

use tempfile::TempDir;

use crate::{
    Client, Process,
    process::{temp_dir, write_file},
    program, run,
};

const POLICY_FILE: &str = "limits.yml";

/// A command for the `weir` binary of the running test's profile. Panics if it is not built.
///
/// `cargo test --workspace` builds it. `cargo test -p weir-tests` runs whichever was built last.
#[track_caller]
pub fn weir_command() -> Command {
    let test = env::current_exe().expect("the path of the test executable");
    // Tests and benchmarks lie one folder below the profile's; plain binaries lie in it.
    let mut candidates = test.ancestors().skip(1).take(2).map(|dir| dir.join("weir"));
    match candidates.find(|file| file.is_file()) {
        Some(binary) => Command::new(binary),
        None => panic!(
            "no `weir` binary near {}; run `cargo build -p tower-weir-cli` in the same profile, \
             or scripts/test",
            test.display()
        ),
    }
}

/// A running `weir try`, killed on drop.
#[derive(Debug)]
pub struct Weir {
    process: Process,
    addr: SocketAddr,
    dir: TempDir,
}

impl Weir {
    /// Starts `weir try` with this policy text, on the memory store.
    pub fn start(policy: impl AsRef<[u8]>) -> Self {
        Self::builder().policy(policy).start()
    }

    /// Prepares a `weir try` with more settings.
    pub fn builder() -> WeirBuilder {
        let (mut command, dir) = (weir_command(), temp_dir());
        command.args(["try", "--listen", "127.0.0.1:0"]).env("NO_COLOR", "1").current_dir(&dir);
        // The developer's shell must not choose the store or the log level.
        command.env_remove("REDIS_URL").env_remove("RUST_LOG");
        WeirBuilder { command, dir }
    }

    /// The address it listens on.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// A client of this process.
    pub fn client(&self) -> Client {
        Client::new(self.addr)
    }

    /// Its working directory, where relative paths in arguments lead.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The file that holds the policy text, for reload tests to replace.
    pub fn policy_path(&self) -> PathBuf {
        self.dir().join(POLICY_FILE)
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// Standard output so far.
    pub fn stdout(&self) -> String {
        self.process.stdout()
    }

    /// Standard error so far.
    pub fn stderr(&self) -> String {
        self.process.stderr()
    }

    /// Sends SIGKILL and waits for the end. Its files and output stay readable.
    pub fn kill(&self) {
        self.process.kill();
    }

    /// Sends SIGTERM and waits for the end. Its files and output stay readable.
    pub fn terminate(&self) -> ExitStatus {
        self.process.terminate()
    }

    /// Like [`Weir::terminate`], but runs `meanwhile` between the signal and the wait.
    pub fn terminate_while(&self, meanwhile: impl FnOnce()) -> ExitStatus {
        self.process.terminate_while(meanwhile)
    }
}

/// The settings of a [`Weir`].
#[derive(Debug)]
#[must_use]
pub struct WeirBuilder {
    command: Command,
    dir: TempDir,
}

impl WeirBuilder {
    /// Uses this policy text in place of the built-in sample.
    pub fn policy(mut self, text: impl AsRef<[u8]>) -> Self {
        self.command.arg("--policy").arg(write_file(&self.dir, POLICY_FILE, text));
        self
    }

    /// Uses the Redis store.
    pub fn redis(self, url: impl AsRef<str>) -> Self {
        self.args(["--redis", url.as_ref()])
    }

    /// Puts a file beside the policy, such as a public key that it names.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        write_file(&self.dir, name, contents);
        self
    }

    /// Adds arguments.
    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Sets its wall clock so many seconds ahead, with libfaketime. The monotonic clock stays true.
    ///
    /// End it with [`Weir::terminate`], which lets the library remove its shared memory.
    pub fn clock_ahead(self, seconds: i64) -> Self {
        // Under the `faketime` command it would be a grandchild, which no signal of ours reaches.
        let mut faketime = program("faketime");
        let preloaded = if cfg!(target_os = "macos") {
            let command = Path::new(faketime.get_program()).canonicalize().expect("find faketime");
            let library = command.with_file_name("../lib/faketime/libfaketime.1.dylib");
            self.env("DYLD_INSERT_LIBRARIES", library).env("DYLD_FORCE_FLAT_NAMESPACE", "1")
        } else {
            self.env(
                "LD_PRELOAD",
                run(faketime.args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).trim(),
            )
        };
        preloaded.env("FAKETIME", format!("{seconds:+}")).env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }

    /// Starts the process and waits until it listens.
    pub fn start(mut self) -> Weir {
        let process = Process::spawn(&mut self.command);
        let line = process.wait_until("prints its address", || {
            process.stdout().split_once('\n').map(|(line, _)| line.to_owned())
        });
        let addr = line.strip_prefix("listening on http://").and_then(|addr| addr.parse().ok());
        let addr = addr.unwrap_or_else(|| panic!("`weir try` began with {line:?}"));
        Weir { process, addr, dir: self.dir }
    }
}
