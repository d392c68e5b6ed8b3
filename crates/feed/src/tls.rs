//! `sslmode` and its files, with the meanings that libpq gives them.
//!
//! rustls reads only certificates of X.509 version 3, and the databases' manuals have recipes that
//! make version 1. So where a certificate is not verified, only its public key is read.

use std::{path::Path, sync::Arc};

use epg_cache_net::{FileError, pem, read_bytes};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs},
    pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime},
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};
use webpki::RawPublicKeyEntity;
use x509_cert::{
    Certificate,
    der::{Decode, Encode},
};

use super::{FeedError, url::Server};

const SYSTEM_ROOTS: &str = "system";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Disable,
    Prefer,
    Require,
}

/// Where the trusted certificates are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Roots {
    System,
    /// Mozilla's, as they were when the daemon was built.
    BuiltIn,
    File(String),
}

#[derive(Clone)]
pub struct Tls {
    pub mode: Mode,
    /// `None` if the server's certificate is not to be verified.
    pub(super) roots: Option<Roots>,
    pub(super) checks_name: bool,
    /// The files of the client's certificate and its key.
    identity: Option<(String, String)>,
}

impl Tls {
    pub(super) fn take_from(
        server: &mut Server,
        usual_mode: Option<&str>,
    ) -> Result<Self, FeedError> {
        let [mode, roots, certificate, key] =
            ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|name| server.take_param(name));
        let roots =
            roots.map(|file| if file == SYSTEM_ROOTS { Roots::System } else { Roots::File(file) });
        let is_system = roots == Some(Roots::System);
        let wrong = |reason: &str| Err(server.flag.wrong(reason));
        let (mode, roots, checks_name) = match mode.as_deref().or(usual_mode) {
            Some("verify-full") => (Mode::Require, roots.or(Some(Roots::System)), true),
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
    pub fn config(&self) -> Result<ClientConfig, FeedError> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let verifier = Verifier {
            roots: self.roots.as_ref().map(Roots::load).transpose()?,
            checks_name: self.checks_name,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .expect("the provider's own versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some((chain, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let identity = load_identity(Path::new(chain), Path::new(key), &provider)?;
        Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
    }
}

impl Roots {
    fn load(&self) -> Result<RootCertStore, FileError> {
        match self {
            Self::System => pem::trusted_roots(None),
            Self::BuiltIn => Ok(webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect()),
            Self::File(path) => pem::trusted_roots(Some(Path::new(path))).or_else(|error| {
                // The file may hold one certificate in DER.
                let mut roots = RootCertStore::empty();
                let is_der =
                    read_bytes(Path::new(path)).is_ok_and(|der| roots.add(der.into()).is_ok());
                if is_der { Ok(roots) } else { Err(error) }
            }),
        }
    }
}

fn load_identity(
    chain_file: &Path,
    key_file: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, FileError> {
    let chain = pem::certificates(chain_file)?;
    let key = provider.key_provider.load_private_key(pem::private_key(key_file)?);
    let key = key.map_err(|error| FileError::unusable(key_file, error))?;
    let certified =
        public_key(&chain[0]).map_err(|error| FileError::unusable(chain_file, error))?;
    if key.public_key().is_some_and(|own| own != certified) {
        let problem = format!("it is not the key of {}", chain_file.display());
        return Err(FileError::unusable(key_file, problem));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// Of a certificate of any version.
fn public_key(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    if let Ok(parsed) = ParsedCertificate::try_from(certificate) {
        return Ok(parsed.subject_public_key_info());
    }
    let key = Certificate::from_der(certificate)
        .and_then(|parsed| parsed.tbs_certificate.subject_public_key_info.to_der());
    Ok(key.map_err(|_| CertificateError::BadEncoding)?.into())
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
        // rustls has no such call for a bare key. A scheme of TLS 1.2 can mean several algorithms.
        let key = public_key(certificate)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let is_signed = (self.algorithms.mapping.iter())
            .filter(|(scheme, _)| *scheme == signature.scheme)
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| {
                key.verify_signature(*algorithm, message, signature.signature()).is_ok()
            });
        is_signed
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
