//! A real Traefik, from conda-forge, in front of test servers.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
};

use serde_json::json;
use tempfile::TempDir;

use crate::{
    Port, Process, conda_program,
    process::{temp_dir, write_file},
    wait::PATIENCE,
};

/// A reverse proxy with Traefik's defaults: it puts its peer in `X-Forwarded-For`.
#[derive(Debug)]
pub struct Traefik {
    _process: Process,
    port: Port,
    _dir: TempDir,
}

impl Traefik {
    /// Starts Traefik. Requests go to the upstreams in turn.
    pub fn start(upstreams: &[SocketAddr]) -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let servers: Vec<_> =
            upstreams.iter().map(|addr| json!({"url": format!("http://{addr}")})).collect();
        let routes = json!({"http": {
            "routers": {
                "app": {"rule": "PathPrefix(`/`)", "service": "app"},
                "ready": {"rule": "Path(`/traefik-is-ready`)", "service": "noop@internal"},
            },
            "services": {"app": {"loadBalancer": {"servers": servers}}},
        }});
        let routes = write_file(&dir, "routes.yml", routes.to_string());
        let process = Process::spawn(conda_program("traefik", "traefik").current_dir(&dir).args([
            "--global.checknewversion=false",
            "--global.sendanonymoususage=false",
            &format!("--entrypoints.web.address={}", port.addr()),
            &format!("--providers.file.filename={}", routes.display()),
        ]));
        process.wait_until("has its routes", || has_routes(port.addr()).unwrap_or(false));
        Self { _process: process, port, _dir: dir }
    }

    /// The address to send requests to.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }
}

/// Traefik listens before it has read them, and answers 404 meanwhile. `noop@internal` answers 418.
fn has_routes(addr: SocketAddr) -> io::Result<bool> {
    let (mut socket, mut response) = (TcpStream::connect(addr)?, String::new());
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(b"GET /traefik-is-ready HTTP/1.0\r\n\r\n")?;
    socket.read_to_string(&mut response)?;
    Ok(response.split(' ').nth(1) == Some("418"))
}
