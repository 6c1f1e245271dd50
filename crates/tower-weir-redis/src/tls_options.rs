//! What a URL says about certificates. It is read even where TLS is not compiled in.

use std::path::PathBuf;

#[derive(Default, PartialEq)]
pub(crate) struct TlsOptions {
    pub(crate) ca: Option<PathBuf>,
    pub(crate) cert: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    /// A name that the server's certificate may have in place of the host's.
    pub(crate) server_name: Option<String>,
    /// Any certificate is accepted.
    pub(crate) insecure: bool,
}
