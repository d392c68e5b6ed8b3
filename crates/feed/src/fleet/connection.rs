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
use crate::{FeedError, supervisor::STEP_TIMEOUT};

/// Without these there is no log. Its scripts call the last four.
const NEEDED: [&str; 7] = ["INFO", "XREAD", "EVAL", "TIME", "EXISTS", "XADD", "XINFO"];

/// What it takes to open a link. Its files are read for each session, so new ones need no restart.
#[derive(Clone)]
pub struct Dialer {
    pub login: Login,
    pub db: u16,
    tls: Option<TlsConnector>,
}

/// A name for the history of a server's data.
#[derive(Clone, PartialEq, Eq)]
pub enum History {
    /// Its replication id, which every restart and failover changes.
    Data(String),
    /// Its run id, where it hides the other. That stays if it turns replica and then primary again,
    /// so it proves nothing about a time in which a member was not connected.
    Process(String),
}

/// It closes with the last of its clones.
#[derive(Clone)]
pub struct Link {
    connection: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

impl Dialer {
    pub fn new(log: &Log) -> Result<Self, FeedError> {
        let tls = log.tls.as_ref().map(|it| it.config()).transpose()?;
        Ok(Self { login: log.login()?, db: log.db, tls: tls.map(|it| Arc::new(it).into()) })
    }

    pub fn with_login(&self, login: Login) -> Self {
        Self { login, db: 0, tls: self.tls.clone() }
    }

    pub async fn open(&self, host: &Host) -> Result<Link, FeedError> {
        // Less than the supervisor allows for all of connecting, so that the host is named.
        let limit = STEP_TIMEOUT / 2;
        let opened = time::timeout(limit, self.connect(host)).await;
        opened.map_or(Err(FeedError::timed_out(limit)), |it| Ok(it?)).map_err(|it| it.at(host))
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
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(STEP_TIMEOUT));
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

    /// It fails unless the server is a primary.
    pub async fn history(&self) -> Result<History, FeedError> {
        let mut info: InfoDict = self.ask(cmd("INFO").arg("replication")).await?;
        if !info.contains_key(&"master_replid") {
            info = self.ask(&cmd("INFO")).await?;
        }
        if role(&info)? != "master" {
            return Err(FeedError::Transient("the server is not the primary any more".into()));
        }
        // Some servers that imitate Redis show an id of zeros.
        let id = |name| info.get::<String>(name).filter(|id| !id.trim_matches('0').is_empty());
        let history = id("master_replid").map(History::Data).or(id("run_id").map(History::Process));
        history.ok_or(FeedError::Config(
            "its INFO has neither master_replid nor run_id, so a restart or a failover could lose an \
             invalidation unnoticed; use a server that shows one of them"
                .into(),
        ))
    }

    /// If the work meets an unknown command, its error names all that a member needs and lacks here.
    pub async fn explain<T>(
        &self,
        work: impl Future<Output = Result<T, FeedError>>,
    ) -> Result<T, FeedError> {
        let fault = match work.await {
            Err(fault) if fault.to_string().to_ascii_lowercase().contains("unknown") => fault,
            outcome => return outcome,
        };
        let mut missing = Vec::new();
        for name in NEEDED {
            // Without arguments, none of them changes anything.
            if self.ask::<()>(&cmd(name)).await.is_err_and(|error| is_unknown_command(&error)) {
                missing.push(name);
            }
        }
        if missing.is_empty() {
            return Err(fault);
        }
        let missing = missing.join(", ");
        Err(FeedError::Config(format!(
            "a fleet needs {missing}, which this server lacks or has renamed"
        )))
    }
}

pub fn role(info: &InfoDict) -> Result<String, FeedError> {
    let lack =
        "its INFO has no role, so a replica could pass for the primary; use a server that shows it";
    info.get("role").ok_or(FeedError::Config(lack.into()))
}

pub fn is_unknown_command(error: &RedisError) -> bool {
    error.detail().is_some_and(|detail| detail.starts_with("unknown command"))
}

/// Parts of the errors that only a change of settings ends. Scripts have their own words for NOPERM.
const MISTAKES: [&str; 8] = [
    "WRONGPASS",
    "NOPERM",
    "WRONGTYPE",
    "DENIED",
    "ERR AUTH",
    "ERR SELECT",
    "ERR DB index",
    "ERR ACL failure",
];

impl From<RedisError> for FeedError {
    fn from(error: RedisError) -> Self {
        let Some(code) = error.code() else {
            return match error.is_timeout() {
                true => Self::timed_out(STEP_TIMEOUT),
                false => Self::Transient(error.to_string()),
            };
        };
        // Redis repeats the arguments of a command that it does not know, and AUTH may be one.
        // Its place in a script, "@user_script", would be taken for the end of a password.
        let detail = error.detail().and_then(|it| it.split(", with args").next());
        let detail = detail.map(|it| it.rsplit_once(" script: ").map_or(it, |(before, _)| before));
        match format!("{code} {}", detail.unwrap_or_default()) {
            _ if code == "NOAUTH" => {
                Self::Config("it wants a password; see --fleet-password-file".into())
            }
            // Redis 7.0 does not say which command it is.
            said if said.starts_with("ERR The user executing the script") => {
                Self::Config(format!("{said}; it needs +time +exists +xadd +xinfo|stream"))
            }
            said if MISTAKES.iter().any(|it| said.starts_with(it)) => Self::Config(said),
            said => Self::Transient(said),
        }
    }
}

impl FeedError {
    pub(super) fn at(self, host: &Host) -> Self {
        match self {
            Self::Transient(reason) => Self::Transient(format!("{host}: {reason}")),
            Self::Config(reason) => Self::Config(format!("{host}: {reason}")),
        }
    }
}
