//! Opens a connection to one Redis server, and classifies the driver's errors.
//!
//! The driver's own Sentinel and Cluster clients switch to a new primary silently. A member must
//! know of every switch, because Redis may have lost log entries in it. So only plain connections
//! are used.

use std::sync::Arc;

use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, InfoDict, RedisConnectionInfo, RedisError,
    RedisResult, aio::MultiplexedConnection, cmd,
};
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time};
use tokio_rustls::TlsConnector;
use tokio_util::{either::Either, task::AbortOnDropHandle};

use super::url::{FleetConfig, Host, Login};
use crate::{FeedError, supervisor::STEP_TIMEOUT};

/// The commands that the log needs. The last four are called from its Lua scripts.
const REQUIRED_COMMANDS: [&str; 7] = ["INFO", "XREAD", "EVAL", "TIME", "EXISTS", "XADD", "XINFO"];

/// The settings for opening connections. Each session builds a new one, which reads the password
/// and certificate files again, so changing them needs no restart.
#[derive(Clone)]
pub struct Connector {
    pub login: Login,
    pub db: u16,
    tls: Option<TlsConnector>,
}

/// Identifies the history of a server's data. If it changes, log entries may have been lost.
#[derive(Clone, PartialEq, Eq)]
pub enum HistoryId {
    /// The server's replication id, which changes at every restart and failover.
    ReplicationId(String),
    /// The server's run id, for a server that hides its replication id. The run id stays the same
    /// if the server becomes a replica and then a primary again, so it proves nothing about a
    /// period in which the member was not connected.
    RunId(String),
}

/// A connection to one server. Clones share it, and it closes when the last clone is dropped.
#[derive(Clone)]
pub struct Connection {
    multiplexed: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

impl Connector {
    pub fn new(log: &FleetConfig) -> Result<Self, FeedError> {
        let tls = log.tls.as_ref().map(|tls| tls.config()).transpose()?;
        Ok(Self { login: log.login()?, db: log.db, tls: tls.map(|config| Arc::new(config).into()) })
    }

    /// Returns a connector for sentinels, which have their own login and no databases to select.
    pub fn with_login(&self, login: Login) -> Self {
        Self { login, db: 0, tls: self.tls.clone() }
    }

    pub async fn open(&self, host: &Host) -> Result<Connection, FeedError> {
        // This expires before the supervisor's timeout for all of `connect`, so that the error can
        // name the host.
        let timeout = STEP_TIMEOUT / 2;
        let opened = time::timeout(timeout, self.connect(host)).await;
        opened
            .map_or(Err(FeedError::timed_out(timeout)), |result| Ok(result?))
            .map_err(|error| error.with_host(host))
    }

    async fn connect(&self, host: &Host) -> RedisResult<Connection> {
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
        let (multiplexed, driver) =
            MultiplexedConnection::new_with_config(&settings, stream, config).await?;
        let connection = Connection {
            multiplexed,
            _driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))),
        };
        // The driver could send `AUTH` and `SELECT` itself, but it would not pass on Redis's reason
        // for refusing them.
        if let Some(password) = &self.login.password {
            connection.query::<()>(cmd("AUTH").arg(&self.login.user).arg(password)).await?;
        }
        if self.db != 0 {
            connection.query::<()>(cmd("SELECT").arg(self.db)).await?;
        }
        Ok(connection)
    }
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.multiplexed.clone()).await
    }

    /// Returns the id of the server's history. Fails unless the server is a primary.
    pub async fn history_id(&self) -> Result<HistoryId, FeedError> {
        let mut info: InfoDict = self.query(cmd("INFO").arg("replication")).await?;
        if !info.contains_key(&"master_replid") {
            info = self.query(&cmd("INFO")).await?;
        }
        if role(&info)? != "master" {
            return Err(FeedError::Transient("the server is not the primary any more".into()));
        }
        // Some servers that imitate Redis show an id of zeros.
        let id = |name| info.get::<String>(name).filter(|id| !id.trim_matches('0').is_empty());
        let history_id = id("master_replid")
            .map(HistoryId::ReplicationId)
            .or(id("run_id").map(HistoryId::RunId));
        history_id.ok_or(FeedError::Config(
            "its INFO has neither master_replid nor run_id, so a restart or a failover could lose an \
             invalidation unnoticed; use a server that shows one of them"
                .into(),
        ))
    }

    /// Runs `work`. If that fails on what may be an unknown command, tries each required command,
    /// and returns an error that lists all those which the server lacks.
    pub async fn diagnose_missing_commands<T>(
        &self,
        work: impl Future<Output = Result<T, FeedError>>,
    ) -> Result<T, FeedError> {
        let error = match work.await {
            Err(error) if error.to_string().to_ascii_lowercase().contains("unknown") => error,
            outcome => return outcome,
        };
        let mut missing = Vec::new();
        for name in REQUIRED_COMMANDS {
            // None of these commands changes anything when it is sent without arguments.
            if self.query::<()>(&cmd(name)).await.is_err_and(|error| is_unknown_command(&error)) {
                missing.push(name);
            }
        }
        if missing.is_empty() {
            return Err(error);
        }
        let missing = missing.join(", ");
        Err(FeedError::Config(format!(
            "a fleet needs {missing}, which this server lacks or has renamed"
        )))
    }
}

pub fn role(info: &InfoDict) -> Result<String, FeedError> {
    let reason =
        "its INFO has no role, so a replica could pass for the primary; use a server that shows it";
    info.get("role").ok_or(FeedError::Config(reason.into()))
}

pub fn is_unknown_command(error: &RedisError) -> bool {
    error.detail().is_some_and(|detail| detail.starts_with("unknown command"))
}

/// Prefixes of the error replies that only a change of settings can fix. Inside a script, Redis
/// reports NOPERM as "ERR ACL failure".
const CONFIG_ERROR_PREFIXES: [&str; 8] = [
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
        // Cut two things from the message. The first is the arguments of an unknown command, which
        // Redis repeats, and which for AUTH include the password. The second is the position in a
        // script, "@user_script": the code that redacts passwords from the daemon's output would
        // take its `@` for the end of one.
        let detail = error.detail().and_then(|detail| detail.split(", with args").next());
        let detail = detail
            .map(|detail| detail.rsplit_once(" script: ").map_or(detail, |(before, _)| before));
        match format!("{code} {}", detail.unwrap_or_default()) {
            _ if code == "NOAUTH" => {
                Self::Config("it wants a password; see --fleet-password-file".into())
            }
            // Redis 7.0 does not say which command the script may not run.
            message if message.starts_with("ERR The user executing the script") => {
                Self::Config(format!("{message}; it needs +time +exists +xadd +xinfo|stream"))
            }
            message if CONFIG_ERROR_PREFIXES.iter().any(|prefix| message.starts_with(prefix)) => {
                Self::Config(message)
            }
            message => Self::Transient(message),
        }
    }
}

impl FeedError {
    /// Prefixes the message with the host that the error came from.
    pub(super) fn with_host(self, host: &Host) -> Self {
        match self {
            Self::Transient(reason) => Self::Transient(format!("{host}: {reason}")),
            Self::Config(reason) => Self::Config(format!("{host}: {reason}")),
        }
    }
}
