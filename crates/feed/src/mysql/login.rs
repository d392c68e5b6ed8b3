//! Opens connections to MySQL and MariaDB, and classifies the driver's errors.
//!
//! An error that only a change of settings can fix becomes [`FeedError::Config`], and any other
//! becomes [`FeedError::Transient`]. With `ssl-mode=PREFERRED`, a login falls back to plain TCP if
//! TLS is not available, and later logins remember that.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use mysql_async::{Conn, DriverError, Error, Opts, OptsBuilder, prelude::Queryable};
use parking_lot::Mutex;

use super::{
    ssl_mode,
    tunnel::{self, Failure},
};
use crate::{
    FeedError,
    tls::{Mode, Tls},
    url,
};

const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// The same limit as a replica has. The server's `max_allowed_packet` is too low, since an update's
/// event holds each row twice.
const MAX_EVENT_BYTES: usize = 1 << 30;
/// How long to wait before trying TLS again. A failed attempt at TLS aborts the handshake, and a
/// server blocks a host that aborts too many.
const TLS_RETRY_INTERVAL: Duration = Duration::from_secs(600);
/// Autocommit is on because an open transaction would freeze what we see. The lock timeout is short
/// because the default can be a year. The statistics cache is off because MySQL 8 would otherwise
/// show table timestamps that are up to a day old.
const SESSION_SETUP: &str =
    "SET NAMES utf8mb4, autocommit = 1, lock_wait_timeout = 5, time_zone = '+00:00'
    /*!80003 , information_schema_stats_expiry = 0 */";
const GRANTS: &str = "GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* (on MariaDB the second is \
    called BINLOG MONITOR), and SELECT on the database";

pub const ACCESS_DENIED: [u16; 2] = [1045, 1698];
const PRIVILEGE_MISSING: [u16; 2] = [1044, 1227];
/// An unknown database, an expired password (two codes), and a locked account (MySQL's code and
/// MariaDB's).
const OTHER_CONFIG_ERRORS: [u16; 5] = [1049, 1820, 1862, 3118, 4151];
const PLUGIN_NOT_LOADED: u16 = 1524;
const TLS_REQUIRED: u16 = 3159;
const USER_LIMIT_REACHED: [u16; 2] = [1203, 1226];

/// Whether logins with `ssl-mode=PREFERRED` have fallen back to plain TCP because TLS was not
/// available.
#[derive(Clone, Copy)]
enum PlainFallback {
    NotNeeded,
    /// TLS failed at this time, and no login without TLS has succeeded since.
    Unconfirmed(Instant),
    /// A login without TLS has succeeded.
    Confirmed,
}

#[derive(Clone)]
pub struct Settings {
    server: url::ServerUrl,
    options: Opts,
    tls: Tls,
    fallback: Arc<Mutex<PlainFallback>>,
}

impl Settings {
    pub(crate) fn new(server: &url::ServerUrl) -> Result<Self, FeedError> {
        let mut server = server.clone();
        let mut tls = ssl_mode::take_from(&mut server)?;
        let parsed = Opts::from_url(&server.driver_url("mysql"));
        let parsed = parsed.map_err(|error| server.flag.invalid(error))?;
        if parsed.db_name().is_none() {
            return Err(FeedError::Config(
                "--database names no database; write mysql://USER@HOST/NAME".into(),
            ));
        }
        match (parsed.socket(), tls.mode) {
            (Some(_), Mode::Require) => return Err(server.flag.invalid("a socket takes no TLS")),
            (Some(_), _) => tls.mode = Mode::Disable,
            (None, _) => {}
        }
        let options = OptsBuilder::from_opts(parsed)
            .user(server.user.clone())
            .max_allowed_packet(Some(MAX_EVENT_BYTES))
            // Otherwise the driver would switch to the Unix socket that the server names. On this
            // host, that path may belong to a different server.
            .prefer_socket(false)
            .tcp_keepalive(Some(KEEP_ALIVE))
            .into();
        Ok(Self { server, options, tls, fallback: Arc::new(Mutex::new(PlainFallback::NotNeeded)) })
    }

    pub fn database(&self) -> &str {
        self.options.db_name().unwrap_or_default()
    }

    pub async fn connect(&self) -> Result<Conn, FeedError> {
        let options = OptsBuilder::from_opts(self.options.clone()).pass(self.server.password()?);
        let login = self.log_in(options.into()).await;
        let mut connection = login.map_err(|error| self.server.add_password_hint(error))?;
        connection.query_drop(SESSION_SETUP).await?;
        Ok(connection)
    }

    async fn log_in(&self, options: Opts) -> Result<Conn, FeedError> {
        let fallback = *self.fallback.lock();
        match fallback {
            _ if self.tls.mode == Mode::Disable => return Ok(Conn::new(options).await?),
            PlainFallback::Unconfirmed(since) if since.elapsed() < TLS_RETRY_INTERVAL => {
                return Ok(self.log_in_without_tls(options).await?);
            }
            // If the server refuses the login, it may have begun to require TLS, so try that.
            PlainFallback::Confirmed => match self.log_in_without_tls(options.clone()).await {
                Err(Error::Server(_)) => {}
                outcome => return Ok(outcome?),
            },
            PlainFallback::Unconfirmed(_) | PlainFallback::NotNeeded => {}
        }
        *self.fallback.lock() = PlainFallback::NotNeeded;
        match tunnel::connect(options.clone(), self.tls.config()?).await {
            Ok(connection) => Ok(connection),
            Err(Failure::Driver(error)) => Err(error.into()),
            Err(Failure::NoTls(cause))
                if self.tls.mode == Mode::Prefer && self.tls.roots.is_none() =>
            {
                *self.fallback.lock() = PlainFallback::Unconfirmed(Instant::now());
                self.log_in_without_tls(options).await.map_err(|error| match error {
                    Error::Server(error) if error.code == TLS_REQUIRED => {
                        FeedError::Transient(format!("it requires TLS, which has failed: {cause}"))
                    }
                    other => other.into(),
                })
            }
            Err(Failure::NoTls(cause)) => {
                let mut reason = FeedError::describe(&cause);
                if reason.contains("UnknownIssuer") {
                    reason += "; name its CA with ssl-ca=FILE, or use ssl-mode=REQUIRED, which does not verify";
                } else if reason.contains("not valid for name") {
                    reason += "; ssl-mode=VERIFY_CA does not check the name";
                }
                Err(FeedError::Transient(reason))
            }
        }
    }

    async fn log_in_without_tls(&self, options: Opts) -> Result<Conn, Error> {
        let outcome = Conn::new(options).await;
        match &outcome {
            Ok(_) => *self.fallback.lock() = PlainFallback::Confirmed,
            Err(Error::Server(error)) if error.code != TLS_REQUIRED => {}
            // A server that is unreachable may come back with a certificate.
            Err(_) => *self.fallback.lock() = PlainFallback::NotNeeded,
        }
        outcome
    }
}

pub fn missing_grant(message: &str) -> FeedError {
    FeedError::Config(format!("{message}; its user needs {GRANTS}"))
}

impl From<Error> for FeedError {
    fn from(error: Error) -> Self {
        // If the user does not exist, MySQL asks for an authentication plugin that it picks at
        // random.
        if let Error::Driver(DriverError::UnknownAuthPlugin { name }) = &error {
            return Self::Config(format!(
                "Access denied: its user does not exist, or logs in with {name}, which is not supported"
            ));
        }
        let Error::Server(error) = error else {
            return Self::Transient(Self::describe(&error).replace("Input/output error: ", ""));
        };
        let (code, message) = (error.code, error.message);
        if ACCESS_DENIED.contains(&code) || OTHER_CONFIG_ERRORS.contains(&code) {
            Self::Config(message)
        } else if PRIVILEGE_MISSING.contains(&code) {
            missing_grant(&message)
        } else if code == PLUGIN_NOT_LOADED {
            Self::Config(format!(
                "Access denied: its user does not exist, or needs a plugin: {message}"
            ))
        } else if code == TLS_REQUIRED {
            Self::Config(format!("{message}; use ssl-mode=REQUIRED"))
        } else if USER_LIMIT_REACHED.contains(&code) {
            Self::Transient(format!(
                "{message}; give the daemon's user four connections, and no limit by the hour"
            ))
        } else {
            Self::Transient(message)
        }
    }
}
