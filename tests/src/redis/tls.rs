//! A private certificate authority, made with the `openssl` command.

use tempfile::TempDir;

use super::Redis;
use crate::{
    process::{temp_dir, write_file},
    program, run,
};

/// Spelled out because the system's configuration differs from one machine to the next.
const CONFIG: &str = "\
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
[server]
basicConstraints = critical, CA:FALSE
extendedKeyUsage = serverAuth, clientAuth
subjectAltName = DNS:localhost, IP:127.0.0.1
";

/// Writes `ca.pem`, and `server.pem` with `server.key` signed by it.
pub(super) fn write_certificates(dir: &TempDir) {
    write_file(dir, "openssl.cnf", CONFIG);
    for step in [
        "ecparam -genkey -noout -name prime256v1 -out ca.key",
        "ecparam -genkey -noout -name prime256v1 -out server.key",
        "req -config openssl.cnf -new -x509 -sha256 -days 2 -extensions ca -key ca.key \
         -subj /CN=weir-test-ca -out ca.pem",
        "req -config openssl.cnf -new -key server.key -subj /CN=localhost -out server.csr",
        "x509 -req -sha256 -days 2 -in server.csr -CA ca.pem -CAkey ca.key -set_serial 2 \
         -extfile openssl.cnf -extensions server -out server.pem",
    ] {
        run(program("openssl").args(step.split_whitespace()).current_dir(dir));
    }
}

/// How the servers of one deployment are reached, by clients and by each other.
#[derive(Debug)]
pub(super) enum Transport {
    Plain,
    /// With the certificates in this folder.
    Tls(TempDir),
}

impl Transport {
    pub(super) fn tls() -> Self {
        let dir = temp_dir();
        write_certificates(&dir);
        Self::Tls(dir)
    }

    /// A server that is not yet launched.
    pub(super) fn reserve(&self) -> Redis {
        let Self::Tls(dir) = self else { return Redis::reserve() };
        Redis::reserve()
            .with_tls(dir.path())
            .with_args(&["--tls-ca-cert-file", &dir.path().join("ca.pem").display().to_string()])
            .with_args(&["--tls-replication", "yes", "--tls-cluster", "yes"])
    }

    /// The URL for a shape like `cluster`. `rest` ends in a query.
    pub(super) fn url(&self, shape: &str, rest: &str) -> String {
        match self {
            Self::Plain => format!("redis-{shape}://{rest}"),
            Self::Tls(dir) => {
                format!("rediss-{shape}://{rest}&ca={}", dir.path().join("ca.pem").display())
            }
        }
    }
}
