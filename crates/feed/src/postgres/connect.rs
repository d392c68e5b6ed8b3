//! Parses a PostgreSQL URL, opens connections to its hosts, and classifies the driver's errors.
//!
//! A login error that only a change of settings can fix becomes [`FeedError::Config`]. The driver's
//! other errors become [`FeedError::Transient`].

use std::{future, sync::Arc, time::Duration};

use tokio::task::JoinSet;
use tokio_postgres::{
    AsyncMessage, Client, Config, Connection, SimpleQueryMessage, Socket, config::SslMode,
    error::SqlState, tls::MakeTlsConnect,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    FeedError,
    tls::{Mode, Tls},
    url::ServerUrl,
};

/// The first version that has `CREATE OR REPLACE TRIGGER`.
const OLDEST_VERSION: u32 = 14;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The default timeout for each host, if the URL lists several.
const MULTI_HOST_TIMEOUT: Duration = Duration::from_secs(2);
/// Caps `connect_timeout` if the URL lists several hosts, because the whole attempt to connect must
/// end within the supervisor's timeout.
const MAX_MULTI_HOST_TIMEOUT: Duration = Duration::from_secs(4);
/// Parameters of libpq that the driver does not know, and that change nothing for us.
const IGNORED_PARAMS: [&str; 6] = [
    "client_encoding",
    "fallback_application_name",
    "keepalives_count",
    "krbsrvname",
    "sslcompression",
    "sslsni",
];
/// The idle time before TCP keep-alive probes start. The driver's default is two hours.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;
pub type Login = (Client, Connection<Socket, Stream>);

pub struct Settings {
    server: ServerUrl,
    /// One configuration for each host in the URL. The driver could try the hosts itself, but it
    /// would stop at one that hangs or is a standby.
    hosts: Vec<Config>,
    tls: Tls,
}

impl Settings {
    pub(crate) fn new(server: &ServerUrl) -> Result<Arc<Self>, FeedError> {
        let mut server = server.clone();
        let tls = Tls::take_from(&mut server, None)?;
        server.params.retain(|(name, value)| {
            let is_redundant = matches!(
                (&**name, &**value),
                ("target_session_attrs", "primary") | ("gssencmode", "disable" | "prefer")
            );
            !is_redundant && !IGNORED_PARAMS.contains(&&**name)
        });
        if server
            .params
            .iter()
            .any(|(name, value)| name == "target_session_attrs" && value.ends_with("standby"))
        {
            let reason = "target_session_attrs asks for a standby, which hears no NOTIFY; follow the primary";
            return Err(server.flag.invalid(reason));
        }
        let hosts = server.each_host().map(|host| config(&host, &tls)).collect::<Result<_, _>>()?;
        Ok(Arc::new(Self { server, hosts, tls }))
    }

    pub fn host_count(&self) -> usize {
        self.hosts.len()
    }

    /// The timeout for a whole login to this host. The driver applies `connect_timeout` only until
    /// the socket is open.
    pub fn timeout_of(&self, host: usize) -> Duration {
        let configured = self.hosts[host].get_connect_timeout().copied();
        match self.hosts.len() {
            1 => configured.unwrap_or(CONNECT_TIMEOUT),
            _ => configured.unwrap_or(MULTI_HOST_TIMEOUT).min(MAX_MULTI_HOST_TIMEOUT),
        }
    }

    /// `host` is an index into the URL's list of hosts. The caller must apply a timeout.
    pub async fn log_in_to(&self, host: usize) -> Result<Login, FeedError> {
        let mut config = self.hosts[host].clone();
        if let Some(password) = self.server.password()? {
            config.password(password);
        }
        let mut tls = self.tls.config()?;
        tls.alpn_protocols = vec![b"postgresql".into()];
        let tls = MakeRustlsConnect::new(tls);
        match config.connect(tls.clone()).await {
            // Retry without TLS, as libpq does, since `pg_hba.conf` may admit the user only that
            // way.
            Err(error)
                if self.tls.mode == Mode::Prefer
                    && error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
            {
                let plain = config.ssl_mode(SslMode::Disable).connect(tls).await;
                plain.map_err(|second| if second.code() == error.code() { error } else { second })
            }
            result => result,
        }
        .map_err(|error| self.server.add_password_hint(login_error(error)))
    }
}

/// Checks the server's version, and runs the connection in a task that passes its notifications and
/// notices to `on_message`.
pub fn spawn_connection(
    (client, mut connection): Login,
    tasks: &mut JoinSet<FeedError>,
    mut on_message: impl FnMut(AsyncMessage) + Send + 'static,
) -> Result<Client, FeedError> {
    let version = connection.parameter("server_version");
    let major = version.and_then(|version| version.split('.').next()?.parse::<u32>().ok());
    if major.is_some_and(|major| major < OLDEST_VERSION) {
        return Err(FeedError::Config(format!("it must be PostgreSQL {OLDEST_VERSION} or later")));
    }
    tasks.spawn(async move {
        loop {
            match future::poll_fn(|context| connection.poll_message(context)).await {
                Some(Ok(message)) => on_message(message),
                Some(Err(error)) => return error.into(),
                None => return closed_error(),
            }
        }
    });
    Ok(client)
}

fn config(server: &ServerUrl, tls: &Tls) -> Result<Config, FeedError> {
    let config = server.driver_url("postgres").parse::<Config>();
    let mut config = config.map_err(|error| server.flag.invalid(FeedError::describe(&error)))?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        // The same default as psql has on Debian.
        config.host_path("/var/run/postgresql");
    }
    if let Some(user) = &server.user {
        config.user(user);
    }
    if config.get_application_name().is_none() {
        config.application_name("epg-cache");
    }
    config.keepalives_idle(KEEP_ALIVE).ssl_mode(match tls.mode {
        Mode::Disable => SslMode::Disable,
        Mode::Prefer => SslMode::Prefer,
        Mode::Require => SslMode::Require,
    });
    Ok(config)
}

pub fn closed_error() -> FeedError {
    FeedError::Transient("the connection was closed".into())
}

pub fn standby_error() -> FeedError {
    FeedError::Config("it is a standby, which hears no NOTIFY; follow the primary".into())
}

fn login_error(error: tokio_postgres::Error) -> FeedError {
    const CONFIG_ERRORS: [SqlState; 4] = [
        SqlState::INVALID_PASSWORD,
        SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
        SqlState::INSUFFICIENT_PRIVILEGE,
        SqlState::INVALID_CATALOG_NAME,
    ];
    let is_config_error = error.code().is_some_and(|code| CONFIG_ERRORS.contains(code));
    match error.into() {
        // The driver's own errors have no SQLSTATE, so a missing password is recognised by its
        // text.
        FeedError::Transient(reason) if is_config_error || reason.ends_with("password missing") => {
            FeedError::Config(reason)
        }
        other => other,
    }
}

/// Runs a query that returns one value. It uses no prepared statement, because a pooler could lose
/// that.
pub async fn query_text(client: &Client, query: &str) -> Result<String, FeedError> {
    let value = client.simple_query(query).await?.into_iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
        _ => None,
    });
    Ok(value.unwrap_or_default())
}

impl From<tokio_postgres::Error> for FeedError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Transient(
            error
                .as_db_error()
                .map_or_else(|| Self::describe(&error), |db_error| db_error.message().into()),
        )
    }
}
