//! Listens on a TCP address or a Unix socket, and accepts connections up to a limit.

use std::{
    fs,
    io::{self, ErrorKind},
    net,
    os::unix::{self, fs::PermissionsExt},
    sync::Arc,
    time::Duration,
};

use epg_cache_proto::Address;
use futures_util::FutureExt;
use tokio::{
    net::{TcpListener, TcpStream, UnixListener},
    sync::Semaphore,
    time,
};
use tokio_util::either::Either;

use super::{Shutdown, UnixStream, socket_file::SocketFile};

/// How long to wait after `accept` fails, as it does when the process runs out of file descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
/// The most connections over the limit that can be sent an error at one time. Any more are just
/// closed.
const MAX_REJECTING: usize = 64;
/// How long a connection over the limit stays open to receive its error.
const REJECTION_TIMEOUT: Duration = Duration::from_secs(2);

pub type Socket = Either<TcpStream, UnixStream>;

/// Where a connection comes from, in words for an operator.
pub fn peer_name(socket: &Socket) -> String {
    let name = match socket {
        Either::Left(tcp) => {
            tcp.peer_addr().map(|address| address.ip().to_canonical().to_string()).ok()
        }
        Either::Right(unix) => unix.peer_uid.map(|uid| format!("uid {uid}")),
    };
    name.unwrap_or_else(|| "unknown".into())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Accepted,
    /// The connection is over the limit, and stays open only briefly so that the client can be
    /// told.
    Rejected,
}

/// Limits the connections of one protocol, across all its addresses.
pub struct ConnectionLimit {
    pub limit: usize,
    served: Arc<Semaphore>,
    rejecting: Arc<Semaphore>,
}

impl ConnectionLimit {
    pub fn new(limit: usize) -> Self {
        let [served, rejecting] =
            [limit, MAX_REJECTING].map(|permits| Arc::new(Semaphore::new(permits)));
        Self { limit, served, rejecting }
    }

    pub fn open_count(&self) -> usize {
        self.limit - self.served.available_permits()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("{0} is in use; stop the daemon that has it, or choose another address with {1}")]
    InUse(Address, &'static str),
    #[error("cannot listen on {0}: {1}")]
    Other(Address, io::Error),
}

pub struct Listener {
    socket: Either<TcpListener, UnixListener>,
    address: Address,
    _file: Option<SocketFile>,
}

impl Listener {
    /// Must be called inside a Tokio runtime. `flag` is the option that sets this address, for
    /// error messages.
    pub fn bind(
        address: &Address,
        group_id: Option<u32>,
        flag: &'static str,
    ) -> Result<Self, BindError> {
        Self::open(address, group_id).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => BindError::InUse(address.clone(), flag),
            _ => BindError::Other(address.clone(), error),
        })
    }

    fn open(address: &Address, group_id: Option<u32>) -> io::Result<Self> {
        match address {
            Address::Tcp(authority) => {
                // Tokio's own listener takes the first of a name's addresses that is free, so a
                // second daemon on `localhost` would start on the other loopback.
                let socket = bind_first_usable(authority)?;
                socket.set_nonblocking(true)?;
                let address = Address::Tcp(socket.local_addr()?.to_string());
                Ok(Self { socket: Either::Left(socket.try_into()?), address, _file: None })
            }
            Address::Unix(path) => {
                let file = SocketFile::claim(path)?;
                let socket = Either::Right(UnixListener::bind(path)?);
                if let Some(id) = group_id {
                    unix::fs::lchown(path, None, Some(id))?;
                    fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
                }
                Ok(Self { socket, address: address.clone(), _file: Some(file) })
            }
        }
    }

    /// The bound address. If port 0 was requested, it has the port that the system chose.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn is_local(&self) -> bool {
        match &self.socket {
            Either::Left(tcp) => {
                tcp.local_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback())
            }
            Either::Right(_) => true,
        }
    }

    /// Serves each connection in a task until the shutdown.
    pub async fn run<F>(
        self,
        limit: &ConnectionLimit,
        Shutdown { signal, tasks }: &Shutdown,
        warn: impl Fn(String),
        serve: impl Fn(Socket, Admission) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let warn_refused = |problem: &dyn std::fmt::Display| {
            warn(format!("turning connections to {} away: {problem}", self.address));
        };
        while let Some(accepted) = signal.run_until_cancelled(self.accept()).await {
            let Ok(socket) = accepted.inspect_err(|error| warn_refused(error)) else {
                time::sleep(ACCEPT_BACKOFF).await;
                continue;
            };
            if let Ok(permit) = limit.served.clone().try_acquire_owned() {
                tasks.spawn(serve(socket, Admission::Accepted).map(|()| drop(permit)));
                continue;
            }
            warn_refused(&"the limit on connections is reached");
            if let Ok(permit) = limit.rejecting.clone().try_acquire_owned() {
                let rejection =
                    time::timeout(REJECTION_TIMEOUT, serve(socket, Admission::Rejected));
                tasks.spawn(rejection.map(|_| drop(permit)));
            }
        }
    }

    async fn accept(&self) -> io::Result<Socket> {
        match &self.socket {
            Either::Left(tcp) => {
                let (socket, _) = tcp.accept().await?;
                socket.set_nodelay(true)?;
                Ok(Either::Left(socket))
            }
            Either::Right(unix) => Ok(Either::Right(UnixStream::new(unix.accept().await?.0)?)),
        }
    }
}

fn bind_first_usable(authority: &str) -> io::Result<net::TcpListener> {
    let mut result = Err(io::Error::other("the name has no address"));
    for address in net::ToSocketAddrs::to_socket_addrs(authority)? {
        result = net::TcpListener::bind(address);
        if result.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::AddrInUse) {
            break;
        }
    }
    let socket = result?;
    // The usual backlog of 128 drops connections when a pool of workers starts at once.
    rustix::net::listen(&socket, 4096)?;
    Ok(socket)
}
