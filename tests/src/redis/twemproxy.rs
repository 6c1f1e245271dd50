//! A real twemproxy that shards over several servers.

use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use super::Redis;
use crate::{
    Port, Process,
    process::{temp_dir, write_file},
    program,
};

/// It sends a script where its first key lies, and hangs up on a command that it does not know.
#[derive(Debug)]
pub struct Twemproxy {
    process: Process,
    servers: Vec<Redis>,
    url: String,
    port: Port,
    stats: Port,
    dir: TempDir,
}

impl Twemproxy {
    /// The setting that keeps a subject's keys on one server.
    pub const HASH_TAG: &str = r#"hash_tag: "{}""#;

    /// Starts so many servers, and a proxy with its default settings.
    pub fn start(servers: usize) -> Self {
        Self::start_with(servers, &[])
    }

    /// The same with more lines for the pool, such as [`Twemproxy::HASH_TAG`].
    pub fn start_with(servers: usize, settings: &[&str]) -> Self {
        let servers: Vec<_> = (0..servers).map(|_| Redis::start()).collect();
        let (port, stats, dir) = (Port::reserve(), Port::reserve(), temp_dir());
        // With names, the same keys lie together in every run, whatever the ports are.
        let listed = servers
            .iter()
            .enumerate()
            .map(|(n, server)| format!("\n    - {}:1 server{n}", server.addr()));
        let config = format!(
            "pool:\n  listen: {}\n  redis: true\n{}  servers:{}\n",
            port.addr(),
            settings.iter().map(|line| format!("  {line}\n")).collect::<String>(),
            listed.collect::<String>()
        );
        write_file(&dir, "nutcracker.yml", config);
        let (process, url) = (launch(&port, &stats, &dir), format!("redis://{}", port.addr()));
        Self { process, servers, url, port, stats, dir }
    }

    /// Kills the proxy and starts it again. The servers keep their data.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.port, &self.stats, &self.dir);
    }

    /// `redis://127.0.0.1:PORT`
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The proxy's address.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// The servers behind it.
    pub fn servers(&self) -> &[Redis] {
        &self.servers
    }

    /// The keys of every server that is up, sorted. One that lies on two is listed twice.
    pub fn keys(&self) -> Vec<Vec<u8>> {
        let mut keys: Vec<_> =
            self.servers.iter().filter(|server| server.is_up()).flat_map(Redis::keys).collect();
        keys.sort();
        keys
    }
}

fn launch(port: &Port, stats: &Port, dir: &TempDir) -> Process {
    let arguments = ["-c", "nutcracker.yml", "-a", "127.0.0.1", "-s", &stats.to_string()];
    let process = Process::spawn(program("nutcracker").args(arguments).current_dir(dir));
    process.wait_until("listens", || TcpStream::connect(port.addr()).is_ok());
    process
}
