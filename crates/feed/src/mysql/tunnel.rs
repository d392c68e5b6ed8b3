//! Adds TLS to the driver's connection, by passing it through a tunnel inside this process.
//!
//! The driver's own TLS support does not accept a custom certificate verifier. Its built-in
//! verifier refuses X.509 version 1 certificates in every mode, and cannot verify a certificate
//! without also checking the host name.
//!
//! So the driver connects to an abstract Unix socket of this process, and logs in as it would
//! without TLS. The tunnel inserts the packet that requests TLS. The server has then received one
//! packet more than the driver has sent, so the tunnel renumbers the remaining packets of the
//! login. After the login, bytes pass through unchanged. A packet has this layout:
//!
//! ```text
//! | length: 3 bytes, little-endian | sequence number: 1 byte | payload |
//! ```

use std::{io, process, sync::Arc};

use mysql_async::{Conn, Error, Opts, OptsBuilder, consts::CapabilityFlags};
use rustix::net::sockopt;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpStream, UnixListener, UnixStream},
};
use tokio_rustls::{TlsConnector, client::TlsStream};

const HEADER_BYTES: usize = 4;
/// The request for TLS repeats this much of the login packet: the flags, the maximum packet size,
/// the character set and padding.
const TLS_REQUEST_BYTES: usize = 32;
const MAX_LOGIN_PACKET_BYTES: usize = 64 << 10;
const MAX_LOGIN_PACKETS: usize = 32;
const COPY_BUFFER_BYTES: usize = 64 << 10;
const TLS_FLAG: u16 = CapabilityFlags::CLIENT_SSL.bits() as u16;
const OK: u8 = 0;
const ERROR: u8 = 0xff;

pub enum Failure {
    /// The server offers no TLS, or none that we can use. The login has not been sent to it.
    NoTls(io::Error),
    Driver(Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Driver(error.into())
    }
}

/// Logs in over TLS. The tunnel lasts until either side closes the connection.
pub async fn connect(options: Opts, config: ClientConfig) -> Result<Conn, Failure> {
    let host = options.ip_or_hostname().trim_matches(['[', ']']).to_owned();
    let server = TcpStream::connect((&*host, options.tcp_port())).await?;
    server.set_nodelay(true)?;
    if let Some(idle) = options.tcp_keepalive() {
        let set = sockopt::set_socket_keepalive(&server, true)
            .and(sockopt::set_tcp_keepidle(&server, idle));
        set.map_err(io::Error::from)?;
    }
    let path = format!("\0epg-cache-{:016x}", getrandom::u64().map_err(io::Error::other)?);
    let listener = UnixListener::bind(&path)?;
    let login = Conn::new(OptsBuilder::from_opts(options).socket(Some(path)));
    let tunnel = async {
        let mut driver = accept_from_this_process(listener).await?;
        let Some(server) = start_tls(&mut driver, server, host, config).await? else {
            return Ok(());
        };
        let (mut driver, mut server) = (BufReader::new(driver), BufReader::new(server));
        relay_login(&mut driver, &mut server).await?;
        tokio::spawn(relay_bytes(driver, server));
        Ok(())
    };
    // Prefer the tunnel's error, because the driver only sees its connection close.
    let ((), connection) =
        tokio::try_join!(biased; tunnel, async { login.await.map_err(Failure::Driver) })?;
    Ok(connection)
}

/// Accepts the driver's connection. Any process can connect to an abstract socket, so connections
/// from other processes are dropped.
async fn accept_from_this_process(listener: UnixListener) -> io::Result<UnixStream> {
    loop {
        let (peer, _) = listener.accept().await?;
        if peer.peer_cred()?.pid() == Some(process::id().cast_signed()) {
            return Ok(peer);
        }
    }
}

/// Relays the server's greeting, starts TLS, and sends the driver's first packet over it. Returns
/// `None` if the greeting was an error.
async fn start_tls(
    driver: &mut UnixStream,
    mut server: TcpStream,
    host: String,
    config: ClientConfig,
) -> Result<Option<TlsStream<TcpStream>>, Failure> {
    let greeting = read_packet(&mut server).await?;
    write_packet(driver, 0, &greeting.payload).await?;
    if greeting.payload.first() == Some(&ERROR) {
        return Ok(None);
    }
    if capability_flags(&greeting.payload).is_none_or(|flags| flags & TLS_FLAG == 0) {
        return Err(Failure::NoTls(io::Error::other("the server does not support TLS")));
    }
    let mut login = read_packet(driver).await?.payload;
    if login.len() < TLS_REQUEST_BYTES {
        return Err(io::Error::other("the server's protocol is too old").into());
    }
    login[1] |= TLS_FLAG.to_le_bytes()[1];
    write_packet(&mut server, 1, &login[..TLS_REQUEST_BYTES]).await?;
    let name =
        ServerName::try_from(host).map_err(|error| Failure::NoTls(io::Error::other(error)))?;
    let handshake = TlsConnector::from(Arc::new(config)).connect(name, server);
    let mut server = handshake.await.map_err(Failure::NoTls)?;
    write_packet(&mut server, 2, &login).await?;
    Ok(Some(server))
}

/// The lower 16 bits of the server's capability flags. In the greeting they follow the
/// zero-terminated version, the connection id, the start of the salt and one byte of padding.
fn capability_flags(greeting: &[u8]) -> Option<u16> {
    let after_version = greeting.get(memchr::memchr(0, greeting)? + 1..)?;
    after_version.get(4 + 8 + 1..)?.first_chunk().copied().map(u16::from_le_bytes)
}

/// Relays and renumbers packets until the server has accepted or refused the login.
async fn relay_login(
    driver: &mut BufReader<UnixStream>,
    server: &mut BufReader<TlsStream<TcpStream>>,
) -> io::Result<()> {
    for _ in 0..MAX_LOGIN_PACKETS {
        let is_from_server = tokio::select! {
            ready = server.fill_buf() => ready.map(|_| true)?,
            ready = driver.fill_buf() => ready.map(|_| false)?,
        };
        if is_from_server {
            let Packet { sequence, payload } = read_packet(server).await?;
            write_packet(driver, sequence.wrapping_sub(1), &payload).await?;
            if matches!(payload.first(), Some(&(OK | ERROR))) {
                return Ok(());
            }
        } else {
            let Packet { sequence, payload } = read_packet(driver).await?;
            write_packet(server, sequence.wrapping_add(1), &payload).await?;
        }
    }
    Err(io::Error::other(format!("the login has taken over {MAX_LOGIN_PACKETS} packets")))
}

/// Copies bytes in both directions. Stops as soon as either side closes, since a server that has
/// hung would never close its side.
async fn relay_bytes(driver: BufReader<UnixStream>, server: BufReader<TlsStream<TcpStream>>) {
    let (mut from_driver, mut to_driver) = tokio::io::split(driver);
    let (from_server, mut to_server) = tokio::io::split(server);
    let mut from_server = BufReader::with_capacity(COPY_BUFFER_BYTES, from_server);
    // Errors are ignored here, because the driver reports the closed connection.
    tokio::select! {
        _ = tokio::io::copy(&mut from_driver, &mut to_server) => {}
        _ = tokio::io::copy_buf(&mut from_server, &mut to_driver) => {}
    }
}

struct Packet {
    sequence: u8,
    payload: Vec<u8>,
}

async fn read_packet(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Packet> {
    let mut header = [0; HEADER_BYTES];
    let closed = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("the connection was closed in the login"),
        _ => error,
    };
    from.read_exact(&mut header).await.map_err(closed)?;
    let [low, middle, high, sequence] = header;
    let length = u32::from_le_bytes([low, middle, high, 0]) as usize;
    if length > MAX_LOGIN_PACKET_BYTES {
        return Err(io::Error::other("it does not speak MySQL's protocol"));
    }
    let mut payload = vec![0; length];
    from.read_exact(&mut payload).await.map_err(closed)?;
    Ok(Packet { sequence, payload })
}

async fn write_packet(
    to: &mut (impl AsyncWrite + Unpin),
    sequence: u8,
    payload: &[u8],
) -> io::Result<()> {
    let length = (payload.len() as u32).to_le_bytes();
    to.write_all(&[&length[..3], &[sequence], payload].concat()).await?;
    to.flush().await
}
