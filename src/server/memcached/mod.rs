//! memcached's text protocol, over the same engine as gRPC.
//!
//! | module | job |
//! |---|---|
//! | `wire`, `command` | a connection's bytes, and what a line means |
//! | `session` | one connection's commands, in order |
//! | `retrieve`, `store`, `revise`, `invalidate` | reading values, writing, changing and dropping them |
//! | `misses` | the tickets that this protocol cannot hand to a client |
//! | `stats` | the counts that `stats` reports |

mod command;
mod invalidate;
mod retrieve;
mod update;

use epg_cache_cache::keyspace::tickets as misses;
mod session;
mod stats;
mod store;
mod wire;

use std::{fmt::Display, sync::Arc, time::Duration};

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_cache::KeyRules;
use epg_cache_engine::Lifetime;
use epg_cache_net::Listener;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use self::{misses::Misses, session::Session, stats::Counts};
use super::Common;
use crate::config::Options;

/// Clients choose their features by it, so it starts as the release whose protocol this is.
const VERSION: &str = concat!("1.6.0-epg-cache-", env!("CARGO_PKG_VERSION"));
/// An expiry time above this is a Unix time.
const THIRTY_DAYS: i64 = 30 * 86_400;

pub struct Server {
    common: Arc<Common>,
    rules: KeyRules,
    are_connections_shared: bool,
    misses: Mutex<Misses>,
    counts: Counts,
    /// Large values are revised one at a time, so their copies need no budget.
    revision_turn: Arc<Semaphore>,
    delayed_flush: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Server {
    pub fn new(common: Arc<Common>, options: &Options) -> Arc<Self> {
        let (rules, are_connections_shared) =
            (options.memcached_rules.0.clone(), options.shared_connections.unwrap_or_default());
        let pattern = common.hub.segment().ticket(SystemClock.now());
        Arc::new(Self {
            common,
            rules,
            are_connections_shared,
            misses: Mutex::new(Misses::new(pattern, are_connections_shared)),
            counts: Counts::default(),
            revision_turn: Arc::new(Semaphore::new(1)),
            delayed_flush: Mutex::default(),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let serve = |socket, admission| Session::new(self.clone(), socket).run(admission);
        self.common.accept(listener, &self.common.memcached_connections, serve).await;
    }

    fn warn(&self, problem: impl Display) {
        self.common.warnings.warn(format!("memcached client: {problem}"));
    }
}

fn lifetime(exptime: i64) -> Option<Lifetime> {
    let seconds = exptime.unsigned_abs();
    match exptime {
        0 => None,
        ..0 => Some(Lifetime::For(Duration::ZERO)),
        1..=THIRTY_DAYS => Some(Lifetime::For(Duration::from_secs(seconds))),
        _ => Some(Lifetime::UntilUnixMs(seconds.saturating_mul(1000))),
    }
}
