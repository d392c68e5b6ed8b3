//! Connections to PostgreSQL.

use std::{future, time::Duration};

use tokio::{task::JoinSet, time};
use tokio_postgres::{
    AsyncMessage, Client, Config, Connection, SimpleQueryMessage, Socket, config::SslMode,
    error::SqlState, tls::MakeTlsConnect,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::feed::{
    Fault,
    tls::{Mode, Tls},
    url::Server,
};

/// The first with `CREATE OR REPLACE TRIGGER`.
const OLDEST_VERSION: u32 = 14;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Hosts are tried in turn for each of a session's two connections, all within the supervisor's patience.
const TIMEOUT_FOR_ONE_OF_MANY: Duration = Duration::from_secs(1);
/// The driver's own is two hours.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;

pub struct Settings {
    server: Server,
    config: Config,
    tls: Tls,
}

impl Settings {
    pub(in crate::feed) fn new(server: &Server) -> Result<Self, Fault> {
        let mut server = server.clone();
        let tls = Tls::take_from(&mut server, None)?;
        let config = server.driver_url("postgres").parse::<Config>();
        let mut config = config.map_err(|error| server.flag.wrong(Fault::describe(&error)))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            // As psql does on Debian.
            config.host_path("/var/run/postgresql");
        }
        if let Some(user) = &server.user {
            config.user(user);
        }
        if config.get_application_name().is_none() {
            config.application_name("epg-cache");
        }
        config.ssl_mode(match tls.mode {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            Mode::Require => SslMode::Require,
        });
        if config.get_hosts().len().max(config.get_hostaddrs().len()) > 1
            && config.get_connect_timeout().is_none()
        {
            config.connect_timeout(TIMEOUT_FOR_ONE_OF_MANY);
        }
        config.keepalives_idle(KEEP_ALIVE);
        Ok(Self { server, config, tls })
    }

    /// The task that drives the connection hands on its notifications and notices.
    pub async fn connect(
        &self,
        tasks: &mut JoinSet<Fault>,
        mut on_message: impl FnMut(AsyncMessage) + Send + 'static,
    ) -> Result<Client, Fault> {
        // The driver's own limit ends when the socket is open.
        let connecting = time::timeout(CONNECT_TIMEOUT, self.log_in());
        let (client, mut connection) =
            connecting.await.map_err(|_| Fault::silence(CONNECT_TIMEOUT))??;
        let version = connection
            .parameter("server_version")
            .and_then(|it| it.split('.').next()?.parse::<u32>().ok());
        if version.is_some_and(|major| major < OLDEST_VERSION) {
            return Err(Fault::SetUp(format!("it must be PostgreSQL {OLDEST_VERSION} or later")));
        }
        tasks.spawn(async move {
            loop {
                match future::poll_fn(|context| connection.poll_message(context)).await {
                    Some(Ok(message)) => on_message(message),
                    Some(Err(error)) => return error.into(),
                    None => return Fault::Passing("the connection was closed".into()),
                }
            }
        });
        Ok(client)
    }

    async fn log_in(&self) -> Result<(Client, Connection<Socket, Stream>), Fault> {
        let mut config = self.config.clone();
        if let Some(password) = self.server.password()? {
            config.password(password);
        }
        let mut tls = self.tls.config()?;
        tls.alpn_protocols = vec![b"postgresql".into()];
        let tls = MakeRustlsConnect::new(tls);
        match config.connect(tls.clone()).await {
            // As libpq does, where `pg_hba.conf` admits the user only without TLS.
            Err(error)
                if self.tls.mode == Mode::Prefer
                    && error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
            {
                config.ssl_mode(SslMode::Disable).connect(tls).await.map_err(|_| error)
            }
            result => result,
        }
        .map_err(login_fault)
    }
}

fn login_fault(error: tokio_postgres::Error) -> Fault {
    const MISTAKES: [SqlState; 4] = [
        SqlState::INVALID_PASSWORD,
        SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
        SqlState::INSUFFICIENT_PRIVILEGE,
        SqlState::INVALID_CATALOG_NAME,
    ];
    let is_mistake = error.code().is_some_and(|it| MISTAKES.contains(it));
    match error.into() {
        // The driver has no code for its own errors.
        Fault::Passing(reason) if is_mistake || reason.ends_with("password missing") => {
            Fault::SetUp(reason)
        }
        fault => fault,
    }
}

/// One value, without a prepared statement, which a pooler could lose.
pub async fn text(client: &Client, query: &str) -> Result<String, Fault> {
    let value = client.simple_query(query).await?.into_iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
        _ => None,
    });
    Ok(value.unwrap_or_default())
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Passing(
            error.as_db_error().map_or_else(|| Self::describe(&error), |it| it.message().into()),
        )
    }
}
