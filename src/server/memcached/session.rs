//! One connection, whose commands are carried out in order.

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use epg_cache_arena::{Clock, SystemClock};
use tokio::time;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Server, VERSION,
    command::{self, Command, Refusal},
    lifetime,
    misses::Misses,
    stats::Count,
    wire::{End, Wire},
};
use crate::{
    engine::{Lifetime, Owner},
    feed::{Invalidation, Unconfirmed},
    hub::{Cause, Source},
    net::{self, Admission, Socket},
    server::{
        meters::{Call, Meters, Refusal as Limit},
        seldom::Seldom,
    },
};

/// The last line of an answer.
pub type Reply = Cow<'static, str>;

pub struct Session {
    pub server: Arc<Server>,
    pub wire: Wire,
    pub misses: Misses,
    pub author: Option<Owner>,
    cause: Cause,
}

impl Session {
    pub fn new(server: Arc<Server>, socket: Socket) -> Self {
        let common = &server.common;
        let cause = Cause { source: Source::Memcached, who: net::origin(&socket) };
        let wire = Wire::new(socket, common.budget.open(), &common.shutdown);
        let misses = Misses::new(common.hub.segment().ticket(SystemClock.now()));
        server.counts.add(Count::TotalConnections, 1);
        Self { server, wire, misses, author: Some(Owner::unique()), cause }
    }

    pub async fn run(mut self, admission: Admission) {
        if admission == Admission::TurnedAway {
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
            common.meters.refuse(Limit::Bytes);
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
            Err(Refusal::Mistake(reply)) => reply.into(),
            Err(Refusal::MetaProtocol) => return Err(End::Meta),
            Err(Refusal::Http) => return Err(End::Http),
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
            Command::Count { key, amount, is_upward } => self.count(key, amount, is_upward),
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

    async fn delete(&self, name: &[u8]) -> Result<Reply, Unconfirmed> {
        let what = Invalidation::of_key(self.server.rules.key(name));
        let dropping = self.server.common.feeds.invalidate(&self.cause, self.author, what);
        let (count, reply) = match dropping.await? {
            true => (Count::DeleteHits, "DELETED"),
            false => (Count::DeleteMisses, "NOT_FOUND"),
        };
        self.server.counts.add(count, 1);
        Ok(reply.into())
    }

    /// As in memcached, each one calls off a delayed one that has not happened yet.
    async fn flush_all(&self, exptime: i64) -> Result<(), Unconfirmed> {
        self.server.counts.add(Count::CmdFlush, 1);
        let (feeds, author, cause) =
            (self.server.common.feeds.clone(), self.author, self.cause.clone());
        let flush = async move {
            feeds.invalidate(&cause, author, Invalidation::Everything).await.map(drop)
        };
        let delay = match lifetime(exptime) {
            None => Duration::ZERO,
            Some(Lifetime::For(span)) => span,
            Some(Lifetime::UntilUnixMs(ms)) => {
                Duration::from_millis(ms.saturating_sub(SystemClock.unix_ms()))
            }
        };
        if delay.is_zero() {
            *self.server.delayed_flush.lock() = None;
            return flush.await;
        }
        let later = tokio::spawn(async move {
            time::sleep(delay).await;
            // Nobody is left to tell, and the fleet's log gets it as soon as it can be reached.
            let _ = flush.await;
        });
        *self.server.delayed_flush.lock() = Some(AbortOnDropHandle::new(later));
        Ok(())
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
