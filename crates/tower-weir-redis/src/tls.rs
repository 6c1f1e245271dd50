//! Certificates for `rediss://`.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use fred::rustls::crypto::aws_lc_rs;
use fred::rustls::pki_types::pem::PemObject;
use fred::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use fred::rustls::{ClientConfig, RootCertStore};
use fred::types::config::{TlsConfig, TlsConnector};

use crate::settings::{ConnectError, TlsFiles};

pub(crate) fn configure(files: &TlsFiles) -> Result<TlsConfig, ConnectError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &files.ca {
        Some(path) => certificates(path)?,
        None => fred::rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err(ConnectError(
            "there is no CA certificate to trust; name a PEM file with ?ca=FILE".into(),
        ));
    }
    // The provider is named because the process-wide default panics when an app compiles in two.
    let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| ConnectError(error.to_string()))?
        .with_root_certificates(roots);
    let config = match (&files.cert, &files.key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(cert), Some(path)) => {
            let key =
                PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, &error))?;
            builder
                .with_client_auth_cert(certificates(cert)?, key)
                .map_err(|error| unreadable(path, &error))?
        }
        _ => return Err(ConnectError("a client certificate needs both `cert` and `key`".into())),
    };
    Ok(TlsConnector::from(config).into())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConnectError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| unreadable(path, &error))
}

fn unreadable(path: &Path, error: &dyn Display) -> ConnectError {
    ConnectError(format!("{} is not a usable PEM file: {error}", path.display()))
}
