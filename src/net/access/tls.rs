//! TLS for gRPC and HTTP, and the certificates of gRPC's clients.

use std::{fmt::Display, io, path::Path, sync::Arc};

use rustls::{
    RootCertStore, ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::either::Either;

use super::{AccessError, AccessFiles};
use crate::{config::read_text, net::Socket};

pub type Stream = Either<Socket, Box<TlsStream<TcpStream>>>;

const HANDSHAKE_RECORD: u8 = 22;
const NOT_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port speaks TLS. Use https://.\n";

#[derive(Clone, Copy)]
pub enum Protocol {
    Grpc,
    Http,
}

/// The chain that a client showed, if it was asked for one.
pub struct Certificates(Vec<CertificateDer<'static>>);

impl Certificates {
    pub fn of(stream: &Stream) -> Self {
        let Stream::Right(tls) = stream else { return Self(Vec::new()) };
        Self(tls.get_ref().1.peer_certificates().unwrap_or_default().to_vec())
    }
}

pub struct Tls {
    grpc: TlsAcceptor,
    http: TlsAcceptor,
    clients: Arc<dyn ClientCertVerifier>,
}

impl Tls {
    pub fn read(settings: &AccessFiles) -> Result<Option<Self>, AccessError> {
        let (chain_path, key_path) = match settings {
            AccessFiles { tls_cert: Some(chain), tls_key: Some(key), .. } => (chain, key),
            AccessFiles { tls_cert: None, tls_key: None, tls_client_ca: None, .. } => {
                return Ok(None);
            }
            _ => {
                return Err(AccessError::Unusable(
                    "TLS needs both --tls-cert and --tls-key".into(),
                ));
            }
        };
        let chain = certificates(chain_path)?;
        // Its own error could repeat a line of the key.
        let key = PrivateKeyDer::from_pem_slice(read_text(key_path)?.as_bytes())
            .map_err(|_| unusable(key_path)("it holds no unencrypted private key in PEM"))?;
        let provider = Arc::new(aws_lc_rs::default_provider());
        let clients = match &settings.tls_client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let roots = trusted_roots(Some(path))?;
                let builder =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
                builder.build().map_err(unusable(path))?
            }
        };
        let acceptor = |clients, protocol: &[u8]| -> Result<_, rustls::Error> {
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(clients)
                .with_single_cert(chain.clone(), key.clone_key())?;
            config.alpn_protocols = vec![protocol.into()];
            Ok(TlsAcceptor::from(Arc::new(config)))
        };
        let mismatch = |error| {
            unusable(key_path)(format!("it does not go with {}: {error}", chain_path.display()))
        };
        Ok(Some(Self {
            grpc: acceptor(clients.clone(), b"h2").map_err(mismatch)?,
            http: acceptor(WebPkiClientVerifier::no_client_auth(), b"http/1.1")
                .map_err(mismatch)?,
            clients,
        }))
    }

    pub fn trusts(&self, Certificates(chain): &Certificates) -> bool {
        chain.split_first().is_none_or(|(own, others)| {
            self.clients.verify_client_cert(own, others, UnixTime::now()).is_ok()
        })
    }

    pub async fn accept(&self, mut socket: TcpStream, protocol: Protocol) -> io::Result<Stream> {
        let mut first = [0];
        if socket.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if first != [HANDSHAKE_RECORD] {
            // Closing with the request unread would reset the connection, and lose the answer.
            socket.try_read(&mut [0; 4096])?;
            socket.write_all(NOT_TLS).await?;
            return Err(io::Error::other("the client does not use TLS; give it a CA file"));
        }
        let acceptor = match protocol {
            Protocol::Grpc => &self.grpc,
            Protocol::Http => &self.http,
        };
        Ok(Stream::Right(Box::new(acceptor.accept(socket).await?)))
    }
}

/// The CAs in a file, or else the system's.
pub fn trusted_roots(path: Option<&Path>) -> Result<RootCertStore, AccessError> {
    let mut roots = RootCertStore::empty();
    match path {
        Some(path) => certificates(path)?
            .into_iter()
            .try_for_each(|it| roots.add(it))
            .map_err(unusable(path))?,
        None => _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
    }
    Ok(roots)
}

fn unusable<E: Display>(path: &Path) -> impl Fn(E) -> AccessError {
    move |problem| AccessError::Unusable(format!("{}: {problem}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, AccessError> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    let found = found.ok().filter(|it| !it.is_empty());
    found.ok_or_else(|| unusable(path)("it holds no certificates in PEM"))
}
