//! Who may do what, and over which transport. All of it is read from files, and can be read again
//! while the daemon runs. A reload that fails changes nothing.

mod tls;
mod tokens;

use std::{io::ErrorKind, path::PathBuf, sync::Arc};

use arc_swap::ArcSwap;
use http::HeaderMap;
use tokio::{sync::watch, time};

use self::{tls::Tls, tokens::Tokens};
pub use self::{
    tls::{Certificates, Protocol, Stream},
    tokens::{Credential, Denied, Role},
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

struct InForce {
    /// `None` if no file of tokens is configured: then nobody needs one.
    tokens: Option<Tokens>,
    tls: Option<Tls>,
}

impl InForce {
    fn read(settings: &AccessFiles) -> Result<Self, AccessError> {
        Ok(Self { tokens: Tokens::read(&settings.tokens)?, tls: Tls::read(settings)? })
    }
}

pub struct Access {
    settings: AccessFiles,
    in_force: ArcSwap<InForce>,
    reloads: watch::Sender<()>,
}

impl Access {
    pub fn read(settings: AccessFiles) -> Result<Self, AccessError> {
        let in_force = ArcSwap::from_pointee(InForce::read(&settings)?);
        Ok(Self { settings, in_force, reloads: watch::Sender::new(()) })
    }

    pub fn reload(&self) -> Result<(), AccessError> {
        self.in_force.store(Arc::new(InForce::read(&self.settings)?));
        self.reloads.send_replace(());
        Ok(())
    }

    /// Subscribe before the first check, and check again after each.
    pub fn reloads(&self) -> watch::Receiver<()> {
        self.reloads.subscribe()
    }

    pub fn wants_tokens(&self) -> bool {
        self.in_force.load().tokens.is_some()
    }

    pub fn wants_certificates(&self) -> bool {
        self.settings.tls_client_ca.is_some()
    }

    pub fn has_tls(&self) -> bool {
        self.in_force.load().tls.is_some()
    }

    /// Returns the token that let the request through, if it needed one.
    pub fn check(&self, headers: &HeaderMap, role: Role) -> Result<Option<Credential>, Denied> {
        let Some(tokens) = &self.in_force.load().tokens else { return Ok(None) };
        let credential = Credential::in_headers(headers)?;
        tokens.check(credential, role).map(|()| Some(credential))
    }

    pub fn still_allows(&self, credential: Credential, role: Role) -> bool {
        self.in_force.load().tokens.as_ref().is_none_or(|it| it.check(credential, role).is_ok())
    }

    pub fn still_trusts(&self, certificates: &Certificates) -> bool {
        self.in_force.load().tls.as_ref().is_none_or(|it| it.trusts(certificates))
    }

    /// Shakes hands if TLS is configured; a Unix socket never has it. A client learns little from a
    /// failure, so `warn` gets the cause.
    pub async fn tls_handshake(
        &self,
        socket: Socket,
        protocol: Protocol,
        warn: impl FnOnce(String),
    ) -> Option<Stream> {
        let in_force = self.in_force.load_full();
        let Some(tls) = &in_force.tls else { return Some(Stream::Left(socket)) };
        let origin = peer_name(&socket);
        let Socket::Left(tcp) = socket else { return Some(Stream::Left(socket)) };
        let result = time::timeout(STALL_TIMEOUT, tls.accept(tcp, protocol)).await.ok()?;
        // As when a load balancer checks the port.
        let hang_ups = [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset];
        if let Some(error) = result.as_ref().err().filter(|it| !hang_ups.contains(&it.kind())) {
            warn(format!("TLS with {origin} failed: {error}"));
        }
        result.ok()
    }
}
