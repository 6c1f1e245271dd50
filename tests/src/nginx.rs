//! A real nginx in front of test servers.

use std::{
    net::{SocketAddr, TcpStream},
    path::PathBuf,
};

use tempfile::TempDir;

use crate::{
    Port, Process,
    process::{read_text, temp_dir, write_file},
    program,
};

/// A reverse proxy that appends its peer to the caller's `X-Forwarded-For` line.
#[derive(Debug)]
pub struct Nginx {
    _process: Process,
    port: Port,
    dir: TempDir,
}

impl Nginx {
    /// Starts nginx. Requests go to the upstreams in turn and are never retried.
    pub fn start(upstreams: &[SocketAddr]) -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let config = write_file(&dir, "nginx.conf", config(port.addr(), upstreams));
        let process = Process::spawn(
            program("nginx").args(["-e", "stderr", "-p"]).arg(dir.path()).arg("-c").arg(config),
        );
        process.wait_until("listens", || TcpStream::connect(port.addr()).is_ok());
        Self { _process: process, port, dir }
    }

    /// The address to send requests to.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// The access log: the combined format, then the caller's quoted `X-Forwarded-For`.
    pub fn access_log_path(&self) -> PathBuf {
        self.dir.path().join("access.log")
    }

    /// The access log so far. nginx writes a line just after its response, so poll for the last.
    pub fn access_log(&self) -> String {
        read_text(&self.access_log_path())
    }
}

fn config(listen: SocketAddr, upstreams: &[SocketAddr]) -> String {
    let servers: String = upstreams.iter().map(|a| format!("server {a} max_fails=0; ")).collect();
    format!(
        r#"
daemon off;
# One process does the work, so killing it leaves no worker behind.
master_process off;
pid nginx.pid;
error_log stderr;
events {{ worker_connections 1024; }}
http {{
    # The built-in paths are writable only by root.
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;

    log_format main '$remote_addr - $remote_user [$time_local] "$request" $status '
                    '$body_bytes_sent "$http_referer" "$http_user_agent" "$http_x_forwarded_for"';
    access_log access.log main;

    upstream app {{ {servers}keepalive 64; }}
    server {{
        listen {listen};
        location / {{
            proxy_pass http://app;
            proxy_http_version 1.1;
            proxy_next_upstream off;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        }}
    }}
}}
"#
    )
}
