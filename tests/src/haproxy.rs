//! A real HAProxy in front of test servers.

use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use crate::{
    Port, Process,
    process::{temp_dir, write_file},
    program,
};

/// A reverse proxy that names its peer on an `X-Forwarded-For` line of its own.
#[derive(Debug)]
pub struct Haproxy {
    _process: Process,
    port: Port,
    _dir: TempDir,
}

impl Haproxy {
    /// Starts HAProxy. Requests go to the upstreams in turn and are never retried.
    pub fn start(upstreams: &[SocketAddr]) -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let config = write_file(&dir, "haproxy.cfg", config(port.addr(), upstreams));
        let process = Process::spawn(program("haproxy").args(["-db", "-f"]).arg(config));
        process.wait_until("listens", || TcpStream::connect(port.addr()).is_ok());
        Self { _process: process, port, _dir: dir }
    }

    /// The address to send requests to.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }
}

fn config(listen: SocketAddr, upstreams: &[SocketAddr]) -> String {
    let servers: String =
        upstreams.iter().enumerate().map(|(i, addr)| format!("    server s{i} {addr}\n")).collect();
    format!(
        "\
global
    # Fits in the 1,024 file descriptors that an ordinary user often gets.
    maxconn 400
listen app
    bind {listen}
    mode http
    option forwardfor
    balance roundrobin
    retries 0
    timeout connect 5s
    timeout client 60s
    timeout server 60s
{servers}"
    )
}
