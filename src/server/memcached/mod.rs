//! The port for memcached's text protocol. It parses a command, calls the cache's `Connection`, and
//! writes the reply. Tickets, key rules and the handling of races are the cache's job.
//!
//! | module | job |
//! |---|---|
//! | `wire`, `command` | read a command line, and parse it |
//! | `session` | runs one connection's commands in order |
//! | `retrieve`, `store`, `update`, `invalidate` | the commands that read, write, change and delete values |
//! | `stats` | the counts that `stats` reports |

mod command;
mod invalidate;
mod retrieve;
mod session;
mod stats;
mod store;
mod update;
mod wire;

use std::{fmt::Display, sync::Arc, time::Duration};

use epg_cache_cache::{KeyRules, Keyspace, Lifetime};
use epg_cache_net::Listener;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use self::{session::Session, stats::Counts};
use super::SharedState;
use crate::config::Options;

/// Clients choose features by the version, so it starts with the memcached release whose protocol
/// this port speaks.
const VERSION: &str = concat!("1.6.0-epg-cache-", env!("CARGO_PKG_VERSION"));
/// An expiry time above this is a Unix time.
const THIRTY_DAYS: i64 = 30 * 86_400;

pub struct Server {
    shared: Arc<SharedState>,
    keyspace: Arc<Keyspace>,
    counts: Counts,
    delayed_flush: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Server {
    pub fn new(shared: Arc<SharedState>, rules: KeyRules, options: &Options) -> Arc<Self> {
        let shared_for_warnings = shared.clone();
        let keyspace = Keyspace::new(
            shared.cache.clone(),
            rules,
            options.shared_connections.unwrap_or_default(),
            move |problem| warn(&shared_for_warnings, problem),
        );
        Arc::new(Self {
            shared,
            keyspace,
            counts: Counts::default(),
            delayed_flush: Mutex::default(),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let serve = |socket, admission| Session::new(self.clone(), socket).run(admission);
        self.shared.accept(listener, &self.shared.memcached_connections, serve).await;
    }

    fn warn(&self, problem: impl Display) {
        warn(&self.shared, problem);
    }
}

fn warn(shared: &SharedState, problem: impl Display) {
    shared.warnings.warn(format!("memcached client: {problem}"));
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
