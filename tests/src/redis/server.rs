//! One `redis-server` process.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    net::SocketAddr,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::{RedisConnection, Reply, tls};
use crate::{
    Port, Process, conda_program,
    process::{temp_dir, write_file},
    program,
};

const ADMIN: [&str; 2] = ["admin", "admin-password"];

/// A real Redis server. It writes no data to disk unless told to.
#[derive(Debug)]
pub struct Redis {
    // First, so that the server is gone before its ports and directory are.
    process: Mutex<Option<Process>>,
    frozen: AtomicBool,
    /// The conda-forge environment to take the server from, in place of `PATH`.
    environment: Option<String>,
    args: Vec<String>,
    url: String,
    signs_in: bool,
    port: Port,
    tls_port: Option<Port>,
    dir: TempDir,
}

impl Redis {
    /// The user in the URL of [`Redis::start_with_acl`].
    pub const USER: &str = "weir";
    /// That user's password.
    pub const PASSWORD: &str = "weir-password";

    /// Starts a server at `redis://127.0.0.1:PORT`.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a server with more arguments, such as `["--maxmemory", "1mb"]`.
    pub fn start_with(args: &[&str]) -> Self {
        Self::reserve().with_args(args).launched()
    }

    /// Starts the server of a conda-forge environment, such as `redis-6.2`.
    pub fn start_from_conda(environment: &str) -> Self {
        Self { environment: Some(environment.to_owned()), ..Self::reserve() }.launched()
    }

    /// Starts a server at `rediss://localhost:PORT?ca=/path/ca.pem`, signed by a CA of its own.
    pub fn start_with_tls() -> Self {
        let redis = Self::reserve();
        tls::write_certificates(&redis.dir);
        let dir = redis.dir().to_owned();
        // `localhost` may resolve to either.
        redis.with_tls(&dir).with_args(&["--bind", "127.0.0.1", "-::1"]).launched()
    }

    /// Adds a TLS port, with the certificates in `dir`.
    pub(super) fn with_tls(mut self, dir: &Path) -> Self {
        let (port, file) = (Port::reserve(), |name| dir.join(name).display().to_string());
        let number = port.to_string();
        self.url = format!("rediss://localhost:{port}?ca={}", file("ca.pem"));
        self.tls_port = Some(port);
        self.with_args(&["--tls-port", &number, "--tls-auth-clients", "no"])
            .with_args(&["--tls-cert-file", &file("server.pem")])
            .with_args(&["--tls-key-file", &file("server.key")])
    }

    /// Starts a server at `redis://USER:PASSWORD@127.0.0.1:PORT` whose default user is off.
    ///
    /// `rules` is all that user may do, such as `~weir:* +evalsha +eval`. The methods of this
    /// type sign in as another user, who may do anything.
    pub fn start_with_acl(rules: &str) -> Self {
        let (user, password, [admin, admin_password]) = (Self::USER, Self::PASSWORD, ADMIN);
        let mut redis = Self::reserve();
        let users = format!(
            "user default off\n\
             user {admin} on >{admin_password} ~* &* +@all\n\
             user {user} on >{password} {}\n",
            rules.split_whitespace().collect::<Vec<_>>().join(" ")
        );
        write_file(&redis.dir, "users.acl", users);
        redis.url = format!("redis://{user}:{password}@{}", redis.addr());
        redis.signs_in = true;
        redis.with_args(&["--aclfile", "users.acl"]).launched()
    }

    /// Starts a server at `redis+unix:///path/redis.sock`.
    pub fn start_on_unix_socket() -> Self {
        let mut redis = Self::reserve();
        let socket = redis.dir().join("redis.sock").display().to_string();
        redis.url = format!("redis+unix://{socket}");
        redis.with_args(&["--unixsocket", &socket]).launched()
    }

    /// A server that has its URL but refuses connections until [`Redis::launch`].
    pub fn reserve() -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let config =
            format!("bind 127.0.0.1\nport {port}\nsave \"\"\nrepl-diskless-sync-delay 0\n");
        write_file(&dir, "redis.conf", config);
        Self {
            process: Mutex::new(None),
            frozen: AtomicBool::new(false),
            environment: None,
            args: Vec::new(),
            url: format!("redis://{}", port.addr()),
            signs_in: false,
            port,
            tls_port: None,
            dir,
        }
    }

    /// Adds arguments for every later launch.
    #[must_use]
    pub fn with_args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(ToString::to_string));
        self
    }

    pub(super) fn launched(self) -> Self {
        self.launch();
        self
    }

    /// The URL to give to the store.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The TCP address, which speaks TLS if the URL does.
    pub fn addr(&self) -> SocketAddr {
        self.tls_port.as_ref().unwrap_or(&self.port).addr()
    }

    /// The server's working directory.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The id of the running process.
    pub fn pid(&self) -> u32 {
        self.with_process(Process::pid)
    }

    /// Whether the server was launched, and is neither killed nor frozen.
    pub fn is_up(&self) -> bool {
        !self.frozen.load(Ordering::Relaxed) && self.process.lock().is_some()
    }

    /// Starts a reserved or killed server, with whatever it saved, and waits until it serves.
    pub fn launch(&self) {
        self.launch_until(|reply| !matches!(reply, Reply::Error(e) if e.starts_with("LOADING")));
    }

    /// Like [`Redis::launch`], but returns while the data may still be loading.
    pub fn launch_loading(&self) {
        self.launch_until(|_| true);
    }

    fn launch_until(&self, ready: fn(Reply) -> bool) {
        let mut slot = self.process.lock();
        assert!(slot.is_none(), "this Redis is already running");
        let mut server = match &self.environment {
            Some(environment) => conda_program(environment, "redis-server"),
            None => program("redis-server"),
        };
        let process =
            Process::spawn(server.arg("redis.conf").args(&self.args).current_dir(&self.dir));
        process.wait_until("answers PING", || self.try_command(&["PING"]).is_ok_and(ready));
        *slot = Some(process);
    }

    /// Ends the server with SIGKILL. Its port stays reserved.
    pub fn kill(&self) {
        *self.process.lock() = None;
        self.frozen.store(false, Ordering::Relaxed);
    }

    /// Kills the server if it runs, and starts it on the same port with no data.
    pub fn restart_empty(&self) {
        self.kill();
        // Either may well be absent.
        let _ = fs::remove_file(self.dir().join("dump.rdb"));
        let _ = fs::remove_dir_all(self.dir().join("appendonlydir"));
        self.launch();
    }

    /// Shuts the server down cleanly, so that a later launch has every write it acknowledged.
    pub fn shut_down(&self) {
        // On success the connection closes without a reply.
        if let Ok(reply) = self.try_command(&["SHUTDOWN", "SAVE"]) {
            panic!("SHUTDOWN failed: {reply:?}");
        }
        self.with_process(|process| process.wait_until("ends", || process.exit_status()));
        self.kill();
    }

    /// Restarts the server on the same port with its data. Scripts are lost, as in production.
    pub fn restart_with_data(&self) {
        self.shut_down();
        self.launch();
    }

    /// Sends SIGSTOP: connections stay open, but nothing answers.
    pub fn freeze(&self) {
        self.frozen.store(true, Ordering::Relaxed);
        self.with_process(Process::freeze);
    }

    /// Sends SIGCONT.
    pub fn thaw(&self) {
        self.with_process(Process::thaw);
        self.frozen.store(false, Ordering::Relaxed);
    }

    fn with_process<T>(&self, action: impl FnOnce(&Process) -> T) -> T {
        action(self.process.lock().as_ref().expect("this Redis is not running"))
    }

    /// A connection with every permission, for many commands or for ones that belong together.
    pub fn connect(&self) -> io::Result<RedisConnection> {
        let mut connection = RedisConnection::open(self.port.addr())?;
        if self.signs_in {
            connection.command(&["AUTH", ADMIN[0], ADMIN[1]])?;
        }
        Ok(connection)
    }

    /// Sends one command on a new connection. Panics on any error, an error reply included.
    #[track_caller]
    pub fn command(&self, args: &[impl AsRef<[u8]>]) -> Reply {
        let error = match self.try_command(args) {
            Ok(Reply::Error(error)) => error,
            Ok(reply) => return reply,
            Err(error) => error.to_string(),
        };
        let words: Vec<_> = args.iter().map(|a| a.as_ref().escape_ascii().to_string()).collect();
        panic!("`{}` failed on {}: {error}", words.join(" "), self.addr());
    }

    /// Sends one command on a new connection.
    pub fn try_command(&self, args: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.connect()?.command(args)
    }

    /// Every key, sorted. Keys need not be UTF-8.
    pub fn keys(&self) -> Vec<Vec<u8>> {
        let mut keys = BTreeSet::new();
        let mut cursor = "0".to_owned();
        loop {
            let reply = self.command(&["SCAN", &cursor, "COUNT", "1000"]);
            keys.extend(reply.array()[1].array().iter().map(|key| key.bytes().to_vec()));
            cursor = reply.array()[0].text().to_owned();
            if cursor == "0" {
                return keys.into_iter().collect();
            }
        }
    }

    /// The fields of one `INFO` section.
    pub fn info(&self, section: &str) -> BTreeMap<String, String> {
        let reply = self.command(&["INFO", section]);
        let fields = reply.text().lines().filter_map(|line| line.split_once(':'));
        fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    /// Calls by lower-case command name (`evalsha`, `script|load`) since the launch or
    /// `CONFIG RESETSTAT`. Commands run by scripts and by these methods count too.
    pub fn command_counts(&self) -> BTreeMap<String, u64> {
        let parse = |(name, stats): (String, String)| {
            let calls = stats.strip_prefix("calls=")?.split(',').next()?.parse().ok()?;
            Some((name.strip_prefix("cmdstat_")?.to_owned(), calls))
        };
        self.info("commandstats").into_iter().filter_map(parse).collect()
    }

    /// One entry of [`Redis::command_counts`], or 0.
    pub fn calls(&self, command: &str) -> u64 {
        self.command_counts().get(&command.to_ascii_lowercase()).copied().unwrap_or(0)
    }

    pub(super) fn is_synced_replica(&self) -> bool {
        self.info("replication").get("master_link_status").is_some_and(|link| link == "up")
    }
}
