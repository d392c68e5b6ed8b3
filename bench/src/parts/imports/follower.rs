//! A daemon that follows the guide's table, and the ways to fill it and to watch it.

use std::{
    collections::VecDeque,
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_client::{Entry, Key, Options, Rows, blocking::Client};
use epg_cache_testkit::{Signal, TIMEOUT};
use tempfile::TempDir;

use super::table::{COMPARE_CONFIG, GuideTable, ROWS_CONFIG};
use crate::rig::{
    daemon::Daemon,
    history::{WINDOW_SECONDS, Window},
    machine,
};

pub const MEMORY_MIB: usize = 256;
pub const BATCH_KEYS: usize = 200;
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// Values that still miss are given up once none has come back for this long, unless the daemon says
/// that some await a verdict.
const QUIET_TIME: Duration = Duration::from_secs(3);
/// The daemon limits the time of its scans within any period of this length.
const SCAN_PERIOD: Duration = Duration::from_secs(60);
/// An import starts only when the scans in that period have taken no more than this.
const MAX_RECENT_SCAN_TIME: Duration = Duration::from_secs(1);

/// The key of a window's value. A cache can be filled with several copies of each.
pub fn key(Window { channel, from }: &Window, copy: usize) -> Key {
    Key::new(1, 2, format!("channel={channel}&from={from}&copy={copy}"))
}

pub fn keys(windows: &[Window]) -> Vec<Key> {
    windows.iter().map(|window| key(window, 0)).collect()
}

pub fn entry(Window { channel, from }: &Window, value: &str) -> Entry {
    let rows = Rows::of("programme").matching("channel_id", [channel]);
    Entry::new(value).rows(rows.during_unix_ms(1000 * from, 1000 * (from + WINDOW_SECONDS)))
}

#[derive(Clone)]
pub struct Hit {
    pub delay: Duration,
    pub value: Vec<u8>,
}

pub struct Follower {
    /// It has long timeouts, so that a busy daemon gives a slow figure and not an error.
    pub client: Client,
    daemon: Daemon,
    flags: Vec<String>,
    /// When the daemon's total scan time was first seen to have each value.
    scan_times: Vec<(Instant, Duration)>,
    _folder: TempDir,
}

impl Follower {
    /// Returns after the first scan, since only entries that are put after it can be kept.
    pub fn comparing(table: &GuideTable) -> Result<Self> {
        Self::comparing_with(table, &[])
    }

    pub fn comparing_with(table: &GuideTable, flags: &[String]) -> Result<Self> {
        let mut follower = Self::start(table, &[ROWS_CONFIG, COMPARE_CONFIG].concat(), flags)?;
        let start = Instant::now();
        while follower.scans()?.0 == 0 {
            ensure!(start.elapsed() < TIMEOUT, "no scan: {:?}", follower.client.stats()?.feeds);
            thread::sleep(POLL_INTERVAL);
        }
        Ok(follower)
    }

    pub fn not_comparing(table: &GuideTable) -> Result<Self> {
        Self::start(table, ROWS_CONFIG, &[])
    }

    fn start(table: &GuideTable, config: &str, serve_flags: &[String]) -> Result<Self> {
        let _folder = TempDir::new()?;
        let path = _folder.path().join("config.toml");
        fs::write(&path, config)?;
        let mut flags = vec![
            format!("--config={}", path.display()),
            format!("--database={}", table.database.url()),
        ];
        machine::run(machine::program("epg-cache")?.args(["hook", "install"]).args(&flags))?;
        flags.extend_from_slice(serve_flags);
        let (daemon, client) = serve(&flags)?;
        client.sync()?;
        Ok(Self { client, daemon, flags, scan_times: Vec::new(), _folder })
    }

    pub fn stop(&mut self) -> Result<()> {
        let process = &mut self.daemon.process;
        process.signal(Signal::TERM);
        ensure!(process.wait().success(), "the daemon did not stop cleanly: {}", process.log());
        Ok(())
    }

    pub fn start_again(&mut self) -> Result<()> {
        (self.daemon, self.client) = serve(&self.flags)?;
        self.scan_times.clear();
        Ok(())
    }

    /// The number of scans so far, and their total time.
    pub fn scans(&mut self) -> Result<(u64, Duration)> {
        let feeds = self.client.stats()?.feeds;
        let time = Duration::from_millis(feeds.iter().map(|feed| feed.scan_ms).sum());
        if self.scan_times.last().is_none_or(|(_, last)| *last != time) {
            self.scan_times.push((Instant::now(), time));
        }
        Ok((feeds.iter().map(|feed| feed.scans).sum(), time))
    }

    /// Real imports are hours apart, so one import must not be delayed by the scans for another.
    pub fn wait_for_scan_budget(&mut self) -> Result<()> {
        let start = Instant::now();
        loop {
            let (_, total) = self.scans()?;
            let old = self.scan_times.iter().rfind(|(seen, _)| seen.elapsed() >= SCAN_PERIOD);
            if total - old.map_or(Duration::ZERO, |(_, time)| *time) <= MAX_RECENT_SCAN_TIME {
                return Ok(());
            }
            ensure!(start.elapsed() < 2 * SCAN_PERIOD, "the daemon keeps scanning an idle table");
            thread::sleep(Duration::from_millis(200));
        }
    }

    /// Reads one copy of each window through the cache. `values` come from fresh queries, so they
    /// serve both as the loads and to check the hits.
    pub fn load(&self, windows: &[Window], values: &[String], copy: usize) -> Result<()> {
        for (windows, values) in windows.chunks(BATCH_KEYS).zip(values.chunks(BATCH_KEYS)) {
            let keys = Vec::from_iter(windows.iter().map(|window| key(window, copy)));
            let load = |index: usize| anyhow::Ok(entry(&windows[index], &values[index]));
            let found = self.client.get_or_load_batch(&keys, load)?;
            ensure!(found.iter().eq(values.iter().map(String::as_bytes)), "a STALE value hit");
            self.client.wait_for_puts();
        }
        Ok(())
    }

    /// Makes sure that the cache holds every one of these values, and that a heartbeat has followed
    /// its put.
    pub fn warm(&self, windows: &[Window], values: &[String]) -> Result<()> {
        self.load(windows, values, 0)?;
        self.client.sync()?;
        for keys in keys(windows).chunks(BATCH_KEYS) {
            let is_held = self.client.get_batch(keys)?.iter().all(Option::is_some);
            ensure!(is_held, "a value was not stored: {:?}", self.client.stats()?.feeds);
        }
        Ok(())
    }

    /// Reads the keys over and over, and loads none. Returns each key's first hit, with its delay
    /// after `since`.
    pub fn first_hits(&self, keys: &[Key], since: Instant) -> Result<Vec<Option<Hit>>> {
        let (mut hits, mut missing) = (vec![None; keys.len()], VecDeque::from_iter(0..keys.len()));
        let (mut quiet_since, mut has_verdicts) = (Instant::now(), false);
        // Reads that are left in the last pass, which starts once no more hits are expected.
        let mut last_reads = usize::MAX;
        while !missing.is_empty() && last_reads > 0 {
            let batch = Vec::from_iter(missing.drain(..BATCH_KEYS.min(missing.len())));
            let batch_keys = Vec::from_iter(batch.iter().map(|&index| keys[index].clone()));
            let found = self.client.get_batch(&batch_keys)?;
            last_reads = last_reads.saturating_sub(batch.len());
            let (delay, has_hit) = (since.elapsed(), found.iter().any(Option::is_some));
            for (index, value) in batch.into_iter().zip(found) {
                match value {
                    Some(value) => hits[index] = Some(Hit { delay, value }),
                    None => missing.push_back(index),
                }
            }
            if has_hit {
                quiet_since = Instant::now();
                continue;
            }
            if !has_verdicts && quiet_since.elapsed() > QUIET_TIME {
                let imports = self.client.stats()?.imports;
                has_verdicts = delay > 2 * SCAN_PERIOD
                    || imports.iter().all(|import| import.waiting_entries == 0);
                if has_verdicts {
                    last_reads = missing.len();
                }
            }
            // Without a pause, the reader would take a core from the scan.
            thread::sleep(POLL_INTERVAL);
        }
        Ok(hits)
    }
}

fn serve(flags: &[String]) -> Result<(Daemon, Client)> {
    let daemon = Daemon::start(MEMORY_MIB, &Vec::from_iter(flags.iter().map(String::as_str)))?;
    let options = Options::default().timeout(TIMEOUT).admin_timeout(TIMEOUT);
    let client = Client::connect_with(&daemon.unix, options)?;
    Ok((daemon, client))
}
