//! TLS for gRPC and HTTP, and the certificates of gRPC's clients.

use std::{io, sync::Arc};

use epg_cache_proto::framing;
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, UnixTime},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::either::Either;

use super::{AccessError, AccessFiles};
use crate::{FileError, Socket, pem};

pub type Stream = Either<Socket, Box<TlsStream<TcpStream>>>;

const HANDSHAKE_RECORD: u8 = 22;
const NOT_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port speaks TLS. Use https://.\n";

#[derive(Clone, Copy)]
pub enum Protocol {
    Grpc,
    Http,
}

/// The certificate chain that a client presented. It is empty if the client was not asked for one.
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
    client_verifier: Arc<dyn ClientCertVerifier>,
}

impl Tls {
    pub fn read(files: &AccessFiles) -> Result<Option<Self>, AccessError> {
        let (chain_path, key_path) = match files {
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
        let (chain, key) = (pem::certificates(chain_path)?, pem::private_key(key_path)?);
        let provider = Arc::new(aws_lc_rs::default_provider());
        let client_verifier = match &files.tls_client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let roots = pem::trusted_roots(Some(path))?;
                let builder =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
                builder.build().map_err(|error| FileError::unusable(path, error))?
            }
        };
        let acceptor = |client_verifier, protocols: &[&[u8]]| -> Result<_, rustls::Error> {
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(client_verifier)
                .with_single_cert(chain.clone(), key.clone_key())?;
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            Ok(TlsAcceptor::from(Arc::new(config)))
        };
        let mismatch = |error| {
            FileError::unusable(
                key_path,
                format!("it does not go with {}: {error}", chain_path.display()),
            )
        };
        Ok(Some(Self {
            grpc: acceptor(client_verifier.clone(), &[framing::ALPN, b"h2"]).map_err(mismatch)?,
            http: acceptor(WebPkiClientVerifier::no_client_auth(), &[b"http/1.1"])
                .map_err(mismatch)?,
            client_verifier,
        }))
    }

    pub fn trusts(&self, Certificates(chain): &Certificates) -> bool {
        chain.split_first().is_none_or(|(leaf, intermediates)| {
            self.client_verifier.verify_client_cert(leaf, intermediates, UnixTime::now()).is_ok()
        })
    }

    pub async fn accept(&self, mut socket: TcpStream, protocol: Protocol) -> io::Result<Stream> {
        let mut first = [0];
        if socket.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if first != [HANDSHAKE_RECORD] {
            // Read the request first. Closing with unread data would reset the connection, and the
            // client would lose the response.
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
