//! Access control: which tokens grant which roles, and whether connections use TLS. All of it is
//! read from files, which can be reloaded while the process runs. A reload that fails changes
//! nothing.
//!
//! | module | job |
//! |---|---|
//! | `tokens` | bearer tokens and their roles |
//! | `tls` | TLS handshakes and client certificates |

mod tls;
mod tokens;

use std::{io::ErrorKind, path::PathBuf, sync::Arc};

use arc_swap::ArcSwap;
use http::HeaderMap;
use tokio::{sync::watch, time};

use self::{tls::Tls, tokens::Tokens};
pub use self::{
    tls::{Certificates, Protocol, Stream},
    tokens::{Denied, Role, TokenDigest},
};
use super::{STALL_TIMEOUT, Socket, peer_name};
use crate::FileError;

#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{0}")]
    Unusable(String),
}

#[derive(Clone)]
pub struct AccessFiles {
    pub tokens: Vec<(PathBuf, Role)>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_client_ca: Option<PathBuf>,
}

/// The contents of the files, as of the last successful load.
struct Loaded {
    /// `None` if no token file is configured, in which case no request needs a token.
    tokens: Option<Tokens>,
    tls: Option<Tls>,
}

impl Loaded {
    fn read(files: &AccessFiles) -> Result<Self, AccessError> {
        Ok(Self { tokens: Tokens::read(&files.tokens)?, tls: Tls::read(files)? })
    }
}

pub struct Access {
    files: AccessFiles,
    loaded: ArcSwap<Loaded>,
    reloads: watch::Sender<()>,
}

impl Access {
    pub fn read(files: AccessFiles) -> Result<Self, AccessError> {
        let loaded = ArcSwap::from_pointee(Loaded::read(&files)?);
        Ok(Self { files, loaded, reloads: watch::Sender::new(()) })
    }

    pub fn reload(&self) -> Result<(), AccessError> {
        self.loaded.store(Arc::new(Loaded::read(&self.files)?));
        self.reloads.send_replace(());
        Ok(())
    }

    /// Returns a receiver that is notified of each reload. Subscribe before the first access check,
    /// and check again after each notification.
    pub fn subscribe_to_reloads(&self) -> watch::Receiver<()> {
        self.reloads.subscribe()
    }

    pub fn requires_tokens(&self) -> bool {
        self.loaded.load().tokens.is_some()
    }

    pub fn requires_client_certificates(&self) -> bool {
        self.files.tls_client_ca.is_some()
    }

    pub fn has_tls(&self) -> bool {
        self.loaded.load().tls.is_some()
    }

    /// Returns the token that let the request through, if it needed one.
    pub fn check(&self, headers: &HeaderMap, role: Role) -> Result<Option<TokenDigest>, Denied> {
        let Some(tokens) = &self.loaded.load().tokens else { return Ok(None) };
        let credential = TokenDigest::in_headers(headers)?;
        tokens.check(credential, role).map(|()| Some(credential))
    }

    pub fn still_allows(&self, credential: TokenDigest, role: Role) -> bool {
        self.loaded
            .load()
            .tokens
            .as_ref()
            .is_none_or(|tokens| tokens.check(credential, role).is_ok())
    }

    pub fn still_trusts(&self, certificates: &Certificates) -> bool {
        self.loaded.load().tls.as_ref().is_none_or(|tls| tls.trusts(certificates))
    }

    /// Performs the TLS handshake if TLS is configured. A Unix socket never uses TLS. A client
    /// learns little from a failed handshake, so the cause is passed to `warn`.
    pub async fn tls_handshake(
        &self,
        socket: Socket,
        protocol: Protocol,
        warn: impl FnOnce(String),
    ) -> Option<Stream> {
        let loaded = self.loaded.load_full();
        let Some(tls) = &loaded.tls else { return Some(Stream::Left(socket)) };
        let peer = peer_name(&socket);
        let Socket::Left(tcp) = socket else { return Some(Stream::Left(socket)) };
        let result = time::timeout(STALL_TIMEOUT, tls.accept(tcp, protocol)).await.ok()?;
        // A client that just hangs up is not worth a warning. Load balancers do that to check the
        // port.
        let hang_ups = [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset];
        if let Some(error) = result.as_ref().err().filter(|error| !hang_ups.contains(&error.kind()))
        {
            warn(format!("TLS with {peer} failed: {error}"));
        }
        result.ok()
    }
}
