//! One connection, whose commands are carried out in order.

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use epg_cache_cache::{Cause, Source};
use epg_cache_engine::Owner;
use epg_cache_net as net;
use epg_cache_net::{Admission, Socket};
use tokio::time;

use super::{
    Server, VERSION,
    command::{self, BadLine, Command},
    misses::Misses,
    stats::Count,
    wire::{End, Wire},
};
use crate::server::{
    meters::{Call, Meters, Refusal},
    poll_when_woken::Seldom,
};

/// The last line of an answer.
pub type Reply = Cow<'static, str>;

pub struct Session {
    pub server: Arc<Server>,
    pub wire: Wire,
    pub owner: Owner,
    /// Until it has, it has no tickets of its own to look for.
    pub has_missed: bool,
    pub cause: Cause,
}

impl Session {
    pub fn new(server: Arc<Server>, socket: Socket) -> Self {
        let common = &server.common;
        let cause = Cause { source: Source::Memcached, who: net::peer_name(&socket) };
        let wire = Wire::new(socket, common.budget.open(), &common.shutdown);
        server.counts.add(Count::TotalConnections, 1);
        Self { server, wire, owner: Owner::unique(), has_missed: false, cause }
    }

    /// Does nothing if this connection can have no ticket for the key.
    pub fn with_tickets<R>(&self, name: &[u8], work: impl FnOnce(&mut Misses) -> R) -> Option<R> {
        let server = &self.server;
        let may_have_one = (self.has_missed || server.are_connections_shared)
            && !server.rules.rule(name).ignores_database;
        may_have_one.then(|| work(&mut server.misses.lock()))
    }

    /// The author of its invalidations, whose own later stores they do not overtake.
    pub fn author(&self) -> Option<Owner> {
        (!self.server.are_connections_shared).then_some(self.owner)
    }

    pub async fn run(mut self, admission: Admission) {
        if admission == Admission::Rejected {
            return self.wire.close(&End::TooManyConnections).await;
        }
        let (account, common) = (self.wire.account.clone(), self.server.common.clone());
        let commands = AtomicU64::new(0);
        let serving = async {
            loop {
                if let Err(end) = self.serve_one(&common.meters).await {
                    break end;
                }
                commands.fetch_add(1, Relaxed);
            }
        };
        let limits = Seldom::new(async {
            tokio::select! {
                () = account.overdue() => End::Stalled,
                () = idle(&commands, common.idle_timeout) => End::Closed,
            }
        });
        let end = tokio::select! {
            biased;
            end = serving => end,
            end = limits => end,
        };
        if matches!(end, End::Exhausted(_)) {
            common.meters.refuse(Refusal::Bytes);
        }
        if !matches!(end, End::Closed) {
            self.server.warn(&end);
        }
        self.wire.close(&end).await;
    }

    async fn serve_one(&mut self, meters: &Meters) -> Result<(), End> {
        let line = self.wire.line().await?;
        let request = command::parse(&line);
        let reply = match request.command {
            Ok(command) => {
                let _timer = meters.time(match command {
                    Command::Retrieve { .. } => Call::MemcachedGet,
                    Command::Store(_) => Call::MemcachedStore,
                    _ => Call::MemcachedOther,
                });
                self.carry_out(command).await?
            }
            Err(BadLine::Mistake(reply)) => reply.into(),
            Err(BadLine::MetaProtocol) => return Err(End::Meta),
            Err(BadLine::Http) => return Err(End::Http),
        };
        if !request.is_quiet {
            self.wire.say(&reply);
        }
        Ok(())
    }

    async fn carry_out(&mut self, command: Command<'_>) -> Result<Reply, End> {
        Ok(match command {
            Command::Retrieve { keys, with_serial, exptime } => {
                self.retrieve(keys, with_serial, exptime).await?
            }
            Command::Store(storage) => self.store(storage).await?,
            Command::Count { key, amount, is_upward } => self.count(key, amount, is_upward).await,
            Command::Touch { key, exptime } => self.touch(key, exptime).await,
            Command::Delete { key } => self.delete(key).await.unwrap_or_else(server_error),
            Command::FlushAll { exptime } => {
                self.flush_all(exptime).await.map_or_else(server_error, |()| "OK".into())
            }
            Command::Stats { topic } => self.server.report(topic, &mut self.wire).into(),
            Command::Version => format!("VERSION {VERSION}").into(),
            // The log's level is the operator's to set.
            Command::Verbosity => "OK".into(),
            Command::Quit => return self.wire.flush().await.and(Err(End::Closed)),
        })
    }
}

/// Resolves when no command has ended for `limit`. A timer for each would cost too much.
async fn idle(commands: &AtomicU64, limit: Duration) {
    const LOOKS: u32 = 4;
    let (mut seen, mut quiet_looks) = (0, 0);
    while quiet_looks < LOOKS {
        time::sleep(limit / LOOKS).await;
        let now = commands.load(Relaxed);
        (seen, quiet_looks) = (now, if now == seen { quiet_looks + 1 } else { 0 });
    }
}

pub fn server_error(error: impl std::error::Error) -> Reply {
    // Another server's words may be in it, and must not end the line.
    format!("SERVER_ERROR {error}").replace(char::is_control, " ").into()
}
