//! Opens a `Pipeline`: in plain frames if the daemon accepts them, and otherwise over gRPC.

use std::{io, os::fd::OwnedFd};

use epg_cache_proto::{
    Address, AttachRequest, AttachResponse, Failure,
    framing::{self, Kind, PREFACE, PREFIX_BYTES},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpStream, UnixStream},
    sync::mpsc,
    time,
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status};

use super::{
    Connection,
    connector::Connector,
    framed::{self, Framed, MAX_FRAME_BYTES},
    socket::Socket,
    transport::Transport,
};
use crate::Error;

type Opened = (Transport, AttachResponse);

/// Why a connection does not carry frames.
enum NoFrames {
    /// The peer speaks another protocol.
    NotSpoken,
    /// The daemon does not accept this client.
    Refused(Failure),
    /// Either the daemon is unavailable, or something between has dropped the connection.
    Broken,
}

impl From<io::Error> for NoFrames {
    fn from(_: io::Error) -> Self {
        Self::Broken
    }
}

#[derive(Default)]
pub struct Handshake {
    /// Whether the request for frames has timed out since the last session.
    was_unanswered: bool,
}

impl Handshake {
    pub async fn open(&mut self, connection: &Connection) -> Result<Opened, Error> {
        let (connector, timeout) = (connection.refresh_connector(), connection.options.timeout);
        let frames = || open_framed(&connection.address, &connector);
        let grpc = || connection.with_timeout(timeout, open_grpc(&connector));
        if !self.was_unanswered {
            let answered = connection.with_timeout(timeout, async { Ok(frames().await) }).await;
            self.was_unanswered = answered.is_err();
            match answered? {
                Ok(opened) => return Ok(opened),
                Err(NoFrames::NotSpoken) => return grpc().await,
                Err(NoFrames::Refused(Failure { code, message })) => {
                    let error = refusal(Status::new(code.into(), message));
                    return connection.with_timeout(timeout, async { Err(error) }).await;
                }
                Err(NoFrames::Broken) => {}
            }
        }
        // If gRPC works, the daemon may only just have come up, so frames get a second chance.
        let over_grpc = grpc().await?;
        self.was_unanswered = false;
        Ok(time::timeout(timeout, frames()).await.ok().and_then(Result::ok).unwrap_or(over_grpc))
    }
}

/// A daemon that has no room for this client counts as unavailable, so that reads miss instead of
/// failing.
fn refusal(status: Status) -> Error {
    match status.code() {
        Code::ResourceExhausted => Error::Unavailable(status.message().into()),
        _ => Error::status(status),
    }
}

async fn open_grpc(connector: &Connector) -> Result<Opened, Error> {
    let (mut stub, (requests, queue)) = (connector.new_stub(), mpsc::unbounded_channel());
    // Open the stream before calling `Attach`. If the daemon is replaced in between, the stream
    // breaks and both steps are repeated.
    let responses = stub.pipeline(UnboundedReceiverStream::new(queue)).await.map_err(refusal)?;
    let daemon = stub.attach(AttachRequest {}).await.map_err(Error::status)?.into_inner();
    Ok((Transport::grpc(requests, Some(responses.into_inner())), daemon))
}

async fn open_framed(address: &Address, connector: &Connector) -> Result<Opened, NoFrames> {
    let authorization = connector.credentials.authorization();
    let (daemon, descriptor, tls): (_, OwnedFd, _) = match address {
        Address::Unix(path) => {
            let mut stream = UnixStream::connect(path).await?;
            (greet(&mut stream, authorization).await?, stream.into_std()?.into(), None)
        }
        Address::Tcp(authority) => {
            let mut stream = TcpStream::connect(authority).await?;
            stream.set_nodelay(true)?;
            match connector.tls_for_frames()? {
                None => (greet(&mut stream, authorization).await?, stream.into_std()?.into(), None),
                Some((tls, name)) => {
                    let mut stream = tls.connect(name, stream).await?;
                    if stream.get_ref().1.alpn_protocol() != Some(framing::ALPN) {
                        // Without this the peer may log the connection as broken.
                        let _ = stream.shutdown().await;
                        return Err(NoFrames::NotSpoken);
                    }
                    let daemon = greet(&mut stream, authorization).await?;
                    let (stream, tls) = stream.into_inner();
                    (daemon, stream.into_std()?.into(), Some(tls))
                }
            }
        }
    };
    Ok((Transport::Framed(Framed::new(Socket::new(descriptor, tls))), daemon))
}

async fn greet(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    authorization: &[u8],
) -> Result<AttachResponse, NoFrames> {
    let prefix = framing::prefix(Kind::Message, authorization.len());
    stream.write_all(&[&PREFACE[..], &prefix, authorization].concat()).await?;
    stream.flush().await?;
    let (mut preface, mut length) = ([0; PREFACE.len()], 0);
    while length < PREFACE.len() {
        match stream.read(&mut preface[length..]).await? {
            0 => return Err(NoFrames::Broken),
            read => length += read,
        }
        if preface[..length] != PREFACE[..length] {
            return Err(NoFrames::NotSpoken);
        }
    }
    let mut prefix = [0; PREFIX_BYTES];
    stream.read_exact(&mut prefix).await?;
    let (kind, length) =
        framing::parse_prefix(prefix, MAX_FRAME_BYTES).map_err(|_| NoFrames::NotSpoken)?;
    let mut contents = vec![0; length];
    stream.read_exact(&mut contents).await?;
    framed::decode(kind, &contents).map_err(|_| NoFrames::NotSpoken)?.map_err(NoFrames::Refused)
}
