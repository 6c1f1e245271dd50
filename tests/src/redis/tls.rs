//! A private certificate authority, made with the `openssl` command.

use tempfile::TempDir;

use crate::{process::write_file, program, run};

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
extendedKeyUsage = serverAuth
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
