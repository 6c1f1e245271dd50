//! Which certificates a server may show.

use std::sync::Arc;

use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::error::{ConnectError, refuse};

#[derive(Clone, Debug)]
pub(super) struct Trust {
    /// `None` accepts any certificate.
    authorities: Option<Arc<WebPkiServerVerifier>>,
    /// A server that shows one of these very certificates needs no signature on it, and no name in it.
    pinned: Arc<[CertificateDer<'static>]>,
    /// Any other certificate must be for one of these.
    names: Vec<ServerName<'static>>,
    schemes: Vec<SignatureScheme>,
}

impl Trust {
    pub(super) fn anyone(provider: &CryptoProvider) -> Self {
        let schemes = provider.signature_verification_algorithms.supported_schemes();
        Self { authorities: None, pinned: Arc::default(), names: Vec::new(), schemes }
    }

    pub(super) fn signed_by(
        certificates: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, ConnectError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        match WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build() {
            Ok(verifier) => Ok(Self { authorities: Some(verifier), ..Self::anyone(provider) }),
            Err(_) => refuse("there is no CA certificate to trust; name a PEM file with ?ca=FILE"),
        }
    }

    /// What these certificates have signed, and the certificates themselves.
    pub(super) fn these(
        certificates: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, ConnectError> {
        let pinned = certificates.as_slice().into();
        Ok(Self { pinned, ..Self::signed_by(certificates, provider)? })
    }

    pub(super) fn for_names(&self, names: Vec<ServerName<'static>>) -> Self {
        Self { names, ..self.clone() }
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        indicated: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(authorities) = &self.authorities else {
            return Ok(ServerCertVerified::assertion());
        };
        let verify = |name: &ServerName<'_>| {
            authorities.verify_server_cert(certificate, chain, name, ocsp, now)
        };
        let Err(error) = verify(indicated) else { return Ok(ServerCertVerified::assertion()) };
        // Dates are checked before all else, so any other error means that they are in order.
        let is_pinned = self.pinned.contains(certificate) && !is_out_of_date(&error);
        if is_pinned || self.names.iter().any(|name| name != indicated && verify(name).is_ok()) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(error)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.authorities {
            Some(verifier) => verifier.verify_tls12_signature(message, certificate, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.authorities {
            Some(verifier) => verifier.verify_tls13_signature(message, certificate, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.schemes.clone()
    }
}

fn is_out_of_date(error: &Error) -> bool {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    matches!(
        error,
        Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. }
        )
    )
}
