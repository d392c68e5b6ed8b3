//! Daemons that share their invalidations through real Redis servers.
//!
//! - `sharing`: invalidations and statistics reach every member.
//! - `joining`: logins, TLS, and mistakes that stop a member from starting.
//! - `failures`: lost connections, damaged logs and failovers.
//! - `restarts`: what a member restores from its state file.
//! - `hosted`: servers that restrict `INFO` or commands.
//! - `checker`: the staleness checker, across three members.

mod checker;
mod failures;
mod hosted;
mod joining;
mod restarts;
mod sharing;

use epg_cache_client::{Entry, Error, Feed, Invalidation, PutOutcome, Rows, blocking::Client};
use epg_cache_testkit::{Redis, Relay, Topology};

use crate::{harness::*, memcached::MemcachedPort};

const LOG: &str = "epg-cache:{default}:log";

struct Member {
    cache: Client,
    memcached: MemcachedPort,
}

impl Member {
    /// Starts a member that may lag for an hour, so that its staleness deadline never causes a miss
    /// during a test.
    fn join(url: &str) -> Self {
        Self::join_with(url, &["--max-staleness=1h"])
    }

    fn join_with(url: &str, flags: &[&str]) -> Self {
        let member = Self::start(url, flags);
        member.sync();
        member
    }

    fn start(url: &str, flags: &[&str]) -> Self {
        let memcached = MemcachedPort::start("8M", &[&["--fleet", url], flags].concat());
        Self { cache: memcached.daemon.client(), memcached }
    }

    #[track_caller]
    fn sync(&self) {
        wait_until("a Sync", || self.cache.sync().is_ok());
    }

    fn feed(&self) -> Feed {
        self.cache.stats().unwrap().feeds.pop().unwrap()
    }

    /// Puts an entry for each name. Each entry is tagged with its name, and ignores the database.
    #[track_caller]
    fn put(&self, names: &[&str]) {
        for name in names {
            let entry = Entry::new("rows").tag(*name).ignore_database();
            assert_eq!(self.cache.put(&key(name), entry), Ok(PutOutcome::Stored), "{name}");
        }
    }

    fn is_cached(&self, name: &str) -> bool {
        self.cache.get(&key(name)).unwrap().is_some()
    }

    /// Calls `Sync`, and returns those of the names that are still cached.
    #[track_caller]
    fn survivors<'a>(&self, names: &[&'a str]) -> Vec<&'a str> {
        self.sync();
        names.iter().copied().filter(|name| self.is_cached(name)).collect()
    }

    fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        self.cache.invalidate(Invalidation::new().tag(tag))
    }
}

/// Starts a member for each URL. All are started before any is synced, because each new daemon
/// first waits a second in case it has replaced a crashed one.
fn members<const N: usize>(urls: [&str; N]) -> [Member; N] {
    let members = urls.map(|url| Member::start(url, &["--max-staleness=1h"]));
    members.iter().for_each(Member::sync);
    members
}

/// Stalls the relay during `work`, and then cuts its connections, so that nothing sent in that time
/// arrives.
fn while_cut(relay: &Relay, work: impl FnOnce()) {
    relay.set_stalled(true);
    work();
    relay.cut();
    relay.set_stalled(false);
}
