//! Reads certificates and keys from PEM files, in whatever encoding and line endings an editor
//! saved them.

use std::path::Path;

use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::{FileError, read_text};

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    let found = found.ok().filter(|certificates| !certificates.is_empty());
    found.ok_or_else(|| FileError::unusable(path, "it holds no certificates in PEM"))
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    // The parser's error is discarded, because it could quote a line of the key.
    PrivateKeyDer::from_pem_slice(read_text(path)?.as_bytes())
        .map_err(|_| FileError::unusable(path, "it holds no unencrypted private key in PEM"))
}

/// Returns the CAs in a file, or the system's CAs if no file is given. Finding none is an error.
pub fn trusted_roots(path: Option<&Path>) -> Result<RootCertStore, FileError> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = path {
        for certificate in certificates(path)? {
            roots.add(certificate).map_err(|error| FileError::unusable(path, error))?;
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    if roots.is_empty() { Err(FileError::NoSystemRoots) } else { Ok(roots) }
}
