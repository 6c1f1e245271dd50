//! A real Caddy, from conda-forge, in front of test servers.

use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use crate::{
    Port, Process, conda_program,
    process::{temp_dir, write_file},
};

/// A reverse proxy with Caddy's defaults: it puts its peer in `X-Forwarded-For`.
#[derive(Debug)]
pub struct Caddy {
    _process: Process,
    port: Port,
    _dir: TempDir,
}

impl Caddy {
    /// Starts Caddy. Requests go to the upstreams in turn.
    pub fn start(upstreams: &[SocketAddr]) -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let upstreams: Vec<_> = upstreams.iter().map(ToString::to_string).collect();
        let config = format!(
            "{{\n admin off\n auto_https off\n persist_config off\n}}\n\
             :{port} {{\n bind 127.0.0.1\n reverse_proxy {} {{\n  lb_policy round_robin\n }}\n}}\n",
            upstreams.join(" ")
        );
        let config = write_file(&dir, "Caddyfile", config);
        let mut caddy = conda_program("caddy", "caddy");
        // It keeps files of its own in these.
        caddy.envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, dir.path())));
        let process = Process::spawn(caddy.args(["run", "--config"]).arg(config));
        process.wait_until("listens", || TcpStream::connect(port.addr()).is_ok());
        Self { _process: process, port, _dir: dir }
    }

    /// The address to send requests to.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }
}
