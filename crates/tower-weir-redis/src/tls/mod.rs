//! TLS, for `rediss://`.

mod trust;

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{CertificateError, ClientConfig, Error};

use self::trust::Trust;
use crate::address::Address;
use crate::error::{ConnectError, refuse};
use crate::failure::{Failure, printable};
use crate::tls_options::TlsOptions;

pub(crate) struct Tls {
    config: ClientConfig,
    trust: Trust,
    /// `server_name`, then the hosts in the URL. A node that is announced by its address may show
    /// a certificate for any of these.
    names: Vec<ServerName<'static>>,
    has_server_name: bool,
}

impl Tls {
    pub(crate) fn new(options: &TlsOptions, seeds: &[Address]) -> Result<Self, ConnectError> {
        // The provider is named because the process-wide default panics when an app compiles in two.
        let provider = Arc::new(aws_lc_rs::default_provider());
        let trust = match &options.ca {
            _ if options.insecure => Trust::anyone(&provider),
            Some(path) => Trust::these(certificates(path)?, &provider)?,
            None => Trust::signed_by(rustls_native_certs::load_native_certs().certs, &provider)?,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| ConnectError(error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(trust.clone()));
        let config = match (&options.cert, &options.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(cert), Some(path)) => {
                let key =
                    PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, &error))?;
                builder
                    .with_client_auth_cert(certificates(cert)?, key)
                    .map_err(|error| unreadable(path, &error))?
            }
            _ => return refuse("a client certificate needs both `cert` and `key`"),
        };

        let Ok(given) = options.server_name.clone().map(ServerName::try_from).transpose() else {
            return refuse("its `server_name` must be a host name or an address");
        };
        let has_server_name = given.is_some();
        let hosts = seeds.iter().filter_map(|seed| match seed {
            Address::Tcp { host, .. } => ServerName::try_from(host.clone()).ok(),
            Address::Unix(_) => None,
        });
        Ok(Self { config, trust, names: given.into_iter().chain(hosts).collect(), has_server_name })
    }

    pub(crate) async fn start(
        &self,
        host: &str,
        tcp: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        let own = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut names = self.names.clone();
        names.insert(self.has_server_name.into(), own.clone());
        // A gateway picks the certificate by this, and only a host name can be sent.
        let indicated = names.iter().find(|name| matches!(name, ServerName::DnsName(_)));
        let indicated = indicated.cloned().unwrap_or(own);
        let mut config = self.config.clone();
        config.dangerous().set_certificate_verifier(Arc::new(self.trust.for_names(names)));
        TlsConnector::from(Arc::new(config)).connect(indicated, tcp).await
    }
}

/// The fix, if the error is one of TLS that a change of the URL can end.
pub(crate) fn explain(error: &io::Error) -> Option<Failure> {
    let error = error.get_ref()?.downcast_ref::<Error>()?;
    let cause = printable(&error.to_string());
    Some(Failure::Setup(match error {
        Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        ) => format!(
            "its certificate is for another name: {cause}; check the host, or add ?server_name=NAME"
        ),
        Error::InvalidCertificate(_) => format!(
            "its certificate is not trusted: {cause}; name its CA, or the certificate itself, with ?ca=FILE, \
             or accept any certificate with ?insecure=true"
        ),
        Error::AlertReceived(_) => format!(
            "it refused the TLS handshake: {cause}; if it wants a client certificate, add ?cert=FILE&key=FILE"
        ),
        Error::InvalidMessage(_) => {
            "this port does not speak TLS; check it, or start the URL with redis://".into()
        }
        _ => return None,
    }))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConnectError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| unreadable(path, &error))
}

fn unreadable(path: &Path, error: &dyn Display) -> ConnectError {
    ConnectError(format!("{} is not a usable PEM file: {error}", path.display()))
}
