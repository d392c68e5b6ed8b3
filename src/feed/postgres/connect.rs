//! Connections to PostgreSQL.

use std::{
    future,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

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
const TIMEOUT_FOR_ONE_OF_MANY: Duration = Duration::from_secs(2);
/// The driver's own is two hours.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;
type Login = (Client, Connection<Socket, Stream>);

pub struct Settings {
    server: Server,
    /// The driver would walk the list itself, but it stops at a host that hangs or is a standby.
    hosts: Vec<Config>,
    /// The host to try next: the one that last worked, unless it has failed since.
    next: AtomicUsize,
    tls: Tls,
}

impl Settings {
    pub(in crate::feed) fn new(server: &Server) -> Result<Self, Fault> {
        let mut server = server.clone();
        let tls = Tls::take_from(&mut server, None)?;
        let hosts = server.each_host().map(|it| config(&it, &tls)).collect::<Result<_, _>>()?;
        Ok(Self { server, hosts, next: AtomicUsize::new(0), tls })
    }

    /// The task that drives the connection hands on its notifications and notices.
    pub async fn connect(
        &self,
        tasks: &mut JoinSet<Fault>,
        mut on_message: impl FnMut(AsyncMessage) + Send + 'static,
    ) -> Result<Client, Fault> {
        let (client, mut connection) = self.find_primary().await?;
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

    async fn find_primary(&self) -> Result<Login, Fault> {
        if let [only] = &self.hosts[..] {
            return self.log_in_within(CONNECT_TIMEOUT, only).await;
        }
        let mut faults = Vec::new();
        for _ in &self.hosts {
            // Before the attempt, so that one which the supervisor cuts short counts too.
            let number = self.next.fetch_add(1, Relaxed) % self.hosts.len();
            match self.log_in_within(TIMEOUT_FOR_ONE_OF_MANY, &self.hosts[number]).await {
                Ok((_, connection)) if connection.parameter("in_hot_standby") == Some("on") => {
                    faults.push((number, standby()));
                }
                Ok(login) => {
                    self.next.store(number, Relaxed);
                    return Ok(login);
                }
                Err(fault) => faults.push((number, fault)),
            }
        }
        faults.sort_by_key(|(number, _)| *number);
        let reasons = faults.iter().map(|(number, fault)| format!("host {}: {fault}", number + 1));
        let reason = Vec::from_iter(reasons).join("; ");
        let may_pass = faults.iter().any(|(_, fault)| matches!(fault, Fault::Passing(_)));
        Err(if may_pass { Fault::Passing(reason) } else { Fault::SetUp(reason) })
    }

    /// The driver's own use of `connect_timeout` ends when the socket is open.
    async fn log_in_within(&self, usual: Duration, host: &Config) -> Result<Login, Fault> {
        let limit = *host.get_connect_timeout().unwrap_or(&usual);
        time::timeout(limit, self.log_in(host.clone())).await.map_err(|_| Fault::silence(limit))?
    }

    async fn log_in(&self, mut config: Config) -> Result<Login, Fault> {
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
                let plain = config.ssl_mode(SslMode::Disable).connect(tls).await;
                plain.map_err(|second| if second.code() == error.code() { error } else { second })
            }
            result => result,
        }
        .map_err(|error| self.server.explain_refusal(login_fault(error)))
    }
}

fn config(server: &Server, tls: &Tls) -> Result<Config, Fault> {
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
    config.keepalives_idle(KEEP_ALIVE).ssl_mode(match tls.mode {
        Mode::Disable => SslMode::Disable,
        Mode::Prefer => SslMode::Prefer,
        Mode::Require => SslMode::Require,
    });
    Ok(config)
}

pub fn standby() -> Fault {
    Fault::SetUp("it is a standby, which hears no NOTIFY; follow the primary".into())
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
