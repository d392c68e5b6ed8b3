//! Turns a URL's `sslmode`, `sslrootcert`, `sslcert` and `sslkey` into a rustls configuration. The
//! parameters mean what they mean in libpq.
//!
//! rustls parses only certificates of X.509 version 3, but the recipes in the databases' manuals
//! produce version 1. So when a certificate does not have to be verified, only its public key is
//! read, by a parser that accepts any version.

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

use super::{FeedError, url::ServerUrl};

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
    /// Mozilla's root certificates, as they were when the daemon was built.
    BuiltIn,
    File(String),
}

#[derive(Clone)]
pub struct Tls {
    pub mode: Mode,
    /// `None` if the server's certificate is not to be verified.
    pub(super) roots: Option<Roots>,
    pub(super) checks_name: bool,
    /// The paths of the client's certificate and of its private key.
    identity: Option<(String, String)>,
}

impl Tls {
    /// Removes the TLS parameters from the URL, and checks that they are consistent. `default_mode`
    /// applies if there is no `sslmode`.
    pub(super) fn take_from(
        server: &mut ServerUrl,
        default_mode: Option<&str>,
    ) -> Result<Self, FeedError> {
        let [mode, roots, certificate, key] =
            ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|name| server.take_param(name));
        let roots =
            roots.map(|file| if file == SYSTEM_ROOTS { Roots::System } else { Roots::File(file) });
        let is_system = roots == Some(Roots::System);
        let invalid = |reason: &str| Err(server.flag.invalid(reason));
        let (mode, roots, checks_name) = match mode.as_deref().or(default_mode) {
            Some("verify-full") => (Mode::Require, roots.or(Some(Roots::System)), true),
            // Anyone can get a certificate from a public CA for a name of their own, so the
            // system's roots prove nothing unless the name is checked too.
            None if is_system => (Mode::Require, roots, true),
            Some(_) if is_system => return invalid("sslrootcert=system needs sslmode=verify-full"),
            Some("verify-ca") if roots.is_none() => {
                return invalid("sslmode=verify-ca needs sslrootcert=FILE");
            }
            Some("require" | "verify-ca") => (Mode::Require, roots, false),
            None | Some("allow" | "prefer") => (Mode::Prefer, roots, false),
            Some("disable") => (Mode::Disable, None, false),
            Some(_) => {
                return invalid(
                    "sslmode must be disable, prefer, require, verify-ca or verify-full",
                );
            }
        };
        if certificate.is_some() != key.is_some() {
            return invalid("sslcert and sslkey go together");
        }
        Ok(Self { mode, roots, checks_name, identity: certificate.zip(key) })
    }

    /// Builds the configuration. The files are read at each call, so renewed certificates need no
    /// restart.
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
    let certified_key =
        public_key(&chain[0]).map_err(|error| FileError::unusable(chain_file, error))?;
    if key.public_key().is_some_and(|public_key| public_key != certified_key) {
        let problem = format!("it is not the key of {}", chain_file.display());
        return Err(FileError::unusable(key_file, problem));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// Extracts the public key from a certificate of any X.509 version.
fn public_key(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    if let Ok(parsed) = ParsedCertificate::try_from(certificate) {
        return Ok(parsed.subject_public_key_info());
    }
    let key = Certificate::from_der(certificate)
        .and_then(|parsed| parsed.tbs_certificate.subject_public_key_info.to_der());
    Ok(key.map_err(|_| CertificateError::BadEncoding)?.into())
}

/// Checks as much of the server's certificate as `sslmode` asks for. The handshake's signature is
/// always checked.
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
        // rustls cannot verify a TLS 1.2 signature against a raw public key, so it is done here.
        // One TLS 1.2 scheme can stand for several algorithms, and any of them may match.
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
