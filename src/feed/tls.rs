//! `sslmode` and its files, with the meanings that libpq gives them.

use std::{path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms, aws_lc_rs},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::{Fault, url::Server};
use crate::{config::FileError, net::pem};

const SYSTEM_ROOTS: &str = "system";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Disable,
    Prefer,
    Require,
}

pub struct Tls {
    pub mode: Mode,
    /// Where the trusted certificates are, if the server's is to be checked.
    roots: Option<String>,
    checks_name: bool,
    /// The files of the client's certificate and its key.
    identity: Option<(String, String)>,
}

impl Tls {
    pub(super) fn take_from(server: &mut Server, usual_mode: Option<&str>) -> Result<Self, Fault> {
        let [mode, roots, certificate, key] =
            ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|it| server.take_param(it));
        let is_system = roots.as_deref() == Some(SYSTEM_ROOTS);
        let wrong = |reason: &str| Err(server.flag.wrong(reason));
        let (mode, roots, checks_name) = match mode.as_deref().or(usual_mode) {
            Some("verify-full") => (Mode::Require, roots.or(Some(SYSTEM_ROOTS.into())), true),
            // Anyone can get a public certificate for some name.
            None if is_system => (Mode::Require, roots, true),
            Some(_) if is_system => return wrong("sslrootcert=system needs sslmode=verify-full"),
            Some("verify-ca") if roots.is_none() => {
                return wrong("sslmode=verify-ca needs sslrootcert=FILE");
            }
            Some("require" | "verify-ca") => (Mode::Require, roots, false),
            None | Some("allow" | "prefer") => (Mode::Prefer, roots, false),
            Some("disable") => (Mode::Disable, None, false),
            Some(_) => {
                return wrong("sslmode must be disable, prefer, require, verify-ca or verify-full");
            }
        };
        if certificate.is_some() != key.is_some() {
            return wrong("sslcert and sslkey go together");
        }
        Ok(Self { mode, roots, checks_name, identity: certificate.zip(key) })
    }

    /// Reads the files afresh, so that renewed ones need no restart.
    pub fn config(&self) -> Result<ClientConfig, Fault> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let load_roots = |it: &str| pem::trusted_roots((it != SYSTEM_ROOTS).then(|| Path::new(it)));
        let verifier = Verifier {
            roots: self.roots.as_deref().map(load_roots).transpose()?,
            checks_name: self.checks_name,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("the provider's own versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some((chain, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let (chain, key) = (Path::new(chain), Path::new(key));
        let config =
            builder.with_client_auth_cert(pem::certificates(chain)?, pem::private_key(key)?);
        Ok(config.map_err(|error| FileError::unusable(key, error))?)
    }
}

#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match &self.roots {
            Some(roots) => {
                let parsed = ParsedCertificate::try_from(certificate)?;
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    roots,
                    chain,
                    now,
                    self.algorithms.all,
                )?;
                if self.checks_name {
                    verify_server_name(&parsed, name)?;
                }
            }
            None if self.checks_name => return Err(CertificateError::UnknownIssuer.into()),
            None => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
