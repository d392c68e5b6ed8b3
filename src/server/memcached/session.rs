//! One connection, whose commands are executed in order.

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use epg_cache_cache::{Cause, Connection, Source, WriteError};
use epg_cache_net::{Admission, Socket, Stream, peer_name};

use super::{
    Server, VERSION,
    command::{self, BadLine, Command},
    stats::Count,
    wire::{self, CloseReason},
};
use crate::server::{
    buffered::{self, BufferedSocket, Disconnect},
    metrics::{Call, Metrics, Refusal},
};

pub const OUT_OF_MEMORY: &str = "SERVER_ERROR out of memory storing object";

/// The last line of a reply.
pub type Reply = Cow<'static, str>;

pub struct Session {
    pub server: Arc<Server>,
    pub socket: BufferedSocket,
    pub cache: Connection,
}

impl Session {
    pub fn new(server: Arc<Server>, socket: Socket) -> Self {
        let shared = &server.shared;
        let cause = Cause { source: Source::Memcached, who: peer_name(&socket) };
        let socket =
            BufferedSocket::new(Stream::Left(socket), shared.budget.open(), &shared.shutdown);
        server.counts.add(Count::TotalConnections, 1);
        Self { cache: server.keyspace.connect(cause), server, socket }
    }

    pub async fn run(mut self, admission: Admission) {
        if admission == Admission::Rejected {
            return wire::close(self.socket, &CloseReason::TooManyConnections).await;
        }
        let (budget, shared) = (self.socket.budget.clone(), self.server.shared.clone());
        let commands = AtomicU64::new(0);
        let serving = async {
            loop {
                if let Err(reason) = self.serve_one(&shared.metrics).await {
                    break reason;
                }
                commands.fetch_add(1, Relaxed);
            }
        };
        let reason = tokio::select! {
            biased;
            reason = serving => reason,
            timeout = buffered::watchdog(&budget, &commands, shared.idle_timeout) => timeout.into(),
        };
        if matches!(reason, CloseReason::Exhausted(_)) {
            shared.metrics.count_refusal(Refusal::Bytes);
        }
        if !matches!(reason, CloseReason::Disconnect(Disconnect::Closed)) {
            self.server.warn(&reason);
        }
        wire::close(self.socket, &reason).await;
    }

    async fn serve_one(&mut self, metrics: &Metrics) -> Result<(), CloseReason> {
        let line = wire::read_line(&mut self.socket).await?;
        let request = command::parse(&line);
        let reply = match request.command {
            Ok(command) => {
                let _timer = metrics.start_timer(match command {
                    Command::Retrieve { .. } => Call::MemcachedGet,
                    Command::Store(_) => Call::MemcachedStore,
                    _ => Call::MemcachedOther,
                });
                self.execute(command).await?
            }
            Err(BadLine::Invalid(reply)) => reply.into(),
            Err(BadLine::MetaProtocol) => return Err(CloseReason::Meta),
            Err(BadLine::Http) => return Err(CloseReason::Http),
        };
        if !request.is_noreply {
            self.socket.write_line(&reply);
        }
        Ok(())
    }

    async fn execute(&mut self, command: Command<'_>) -> Result<Reply, CloseReason> {
        Ok(match command {
            Command::Retrieve { keys, with_cas_id, exptime } => {
                self.retrieve(keys, with_cas_id, exptime).await?
            }
            Command::Store(storage) => self.store(storage).await?,
            Command::IncrDecr { key, amount, is_increment } => {
                self.incr_or_decr(key, amount, is_increment).await
            }
            Command::Touch { key, exptime } => self.touch(key, exptime).await,
            Command::Delete { key } => self.delete(key).await.unwrap_or_else(server_error),
            Command::FlushAll { exptime } => {
                self.flush_all(exptime).await.map_or_else(server_error, |()| "OK".into())
            }
            Command::Stats { topic } => self.server.write_stats(topic, &mut self.socket).into(),
            Command::Version => format!("VERSION {VERSION}").into(),
            // Only the operator may set the log's level.
            Command::Verbosity => "OK".into(),
            Command::Quit => {
                self.socket.flush().await?;
                return Err(Disconnect::Closed.into());
            }
        })
    }
}

pub fn server_error(error: impl std::error::Error) -> Reply {
    // The text may quote a database or Redis, and a control character in it must not end the line.
    format!("SERVER_ERROR {error}").replace(char::is_control, " ").into()
}

pub fn write_error(error: WriteError) -> Reply {
    match error {
        WriteError::OutOfMemory => OUT_OF_MEMORY.into(),
        other => server_error(other),
    }
}
