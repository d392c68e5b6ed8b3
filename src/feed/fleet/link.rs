//! One connection to one Redis server.
//!
//! The driver's own Sentinel and Cluster clients move to a new primary without a word. A member
//! must know of each move, so it uses plain connections.

use std::sync::Arc;

use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, InfoDict, RedisConnectionInfo, RedisError,
    RedisResult, aio::MultiplexedConnection, cmd,
};
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time};
use tokio_rustls::TlsConnector;
use tokio_util::{either::Either, task::AbortOnDropHandle};

use super::url::{Host, Log, Login};
use crate::feed::{Fault, supervisor::PATIENCE};

/// What it takes to open a link. Its files are read for each session, so new ones need no restart.
#[derive(Clone)]
pub struct Dialer {
    pub login: Login,
    pub db: u16,
    tls: Option<TlsConnector>,
}

/// It closes with the last of its clones.
#[derive(Clone)]
pub struct Link {
    connection: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

impl Dialer {
    pub fn new(log: &Log) -> Result<Self, Fault> {
        let tls = log.tls.as_ref().map(|it| it.config()).transpose()?;
        Ok(Self { login: log.login()?, db: log.db, tls: tls.map(|it| Arc::new(it).into()) })
    }

    pub fn with_login(&self, login: Login) -> Self {
        Self { login, db: 0, tls: self.tls.clone() }
    }

    pub async fn open(&self, host: &Host) -> Result<Link, Fault> {
        // Less than the supervisor allows for all of connecting, so that the host is named.
        let limit = PATIENCE / 2;
        let opened = time::timeout(limit, self.connect(host)).await;
        opened.map_or(Err(Fault::silence(limit)), |it| Ok(it?)).map_err(|it| it.at(host))
    }

    async fn connect(&self, host: &Host) -> RedisResult<Link> {
        let socket = TcpStream::connect((&*host.name, host.port)).await?;
        socket.set_nodelay(true)?;
        let stream = match &self.tls {
            None => Either::Left(socket),
            Some(tls) => {
                let name =
                    ServerName::try_from(host.name.clone()).map_err(std::io::Error::other)?;
                Either::Right(Box::new(tls.connect(name, socket).await?))
            }
        };
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(PATIENCE));
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let (connection, driver) =
            MultiplexedConnection::new_with_config(&settings, stream, config).await?;
        let link =
            Link { connection, _driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))) };
        // The driver could send these, but would not pass on why Redis refuses them.
        if let Some(password) = &self.login.password {
            link.ask::<()>(cmd("AUTH").arg(&self.login.user).arg(password)).await?;
        }
        if self.db != 0 {
            link.ask::<()>(cmd("SELECT").arg(self.db)).await?;
        }
        Ok(link)
    }
}

impl Link {
    pub async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.connection.clone()).await
    }

    /// A name for the history of the server's data, which every restart and failover changes.
    /// It fails unless the server is a primary.
    pub async fn history(&self) -> Result<String, Fault> {
        let info: InfoDict = self.ask(cmd("INFO").arg("replication")).await?;
        let history = info.get("master_replid");
        let history =
            history.filter(|_| info.get::<String>("role").is_some_and(|it| it == "master"));
        history.ok_or(Fault::Passing("the server is not the primary any more".into()))
    }
}

/// Parts of the errors that only a change of settings ends. Scripts have their own words for NOPERM.
const MISTAKES: [&str; 9] = [
    "WRONGPASS",
    "NOPERM",
    "WRONGTYPE",
    "DENIED",
    "ERR AUTH",
    "ERR SELECT",
    "ERR DB index",
    "ERR The user executing the script",
    "ERR ACL failure",
];

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        let Some(code) = error.code() else {
            return match error.is_timeout() {
                true => Self::silence(PATIENCE),
                false => Self::Passing(error.to_string()),
            };
        };
        // Redis repeats the arguments of a command that it does not know, and AUTH may be one.
        // Its place in a script, "@user_script", would be taken for the end of a password.
        let detail = error.detail().and_then(|it| it.split(", with args").next());
        let detail = detail.map(|it| it.rsplit_once(" script: ").map_or(it, |(before, _)| before));
        match format!("{code} {}", detail.unwrap_or_default()) {
            _ if code == "NOAUTH" => {
                Self::SetUp("it wants a password; see --fleet-password-file".into())
            }
            said if MISTAKES.iter().any(|it| said.starts_with(it)) => Self::SetUp(said),
            said => Self::Passing(said),
        }
    }
}

impl Fault {
    pub(super) fn at(self, host: &Host) -> Self {
        match self {
            Self::Passing(reason) => Self::Passing(format!("{host}: {reason}")),
            Self::SetUp(reason) => Self::SetUp(format!("{host}: {reason}")),
        }
    }
}
