//! What survives an import that deletes the guide and inserts it again, and how soon it hits again.
//!
//! - `table` is the guide's table, with its importer and the query for a value.
//! - `follower` is a daemon that follows that table.
//! - `viewers` counts the queries in the minute after an import.
//! - `restart` times a start with a state file.
//!
//! Fresh queries decide which values are unchanged, and every hit is compared with one.

mod follower;
pub mod restart;
mod table;
mod viewers;

use std::time::Duration;

use anyhow::{Result, ensure};
use epg_cache_testkit::Kind;

use self::{follower::Follower, table::GuideTable};
use super::Settings;
use crate::{
    figures::{
        Figures,
        Target::{AtLeast, AtMost},
        table,
    },
    rig::history::{Version, Window},
};

const DATABASES: [(&str, Kind); 3] =
    [("sqlite", Kind::SqliteWal), ("postgres", Kind::Postgres), ("mariadb", Kind::MariaDb)];
const LARGE_CHANNELS: usize = 2000;
const LARGE_PROGRAMMES_PER_CHANNEL: usize = 500;

/// What one import did to the cached values.
struct Outcome {
    cached: usize,
    unchanged: usize,
    /// How long after the commit each of the unchanged values that came back first hit.
    delays: Vec<Duration>,
    commit_time: Duration,
    /// From the commit until the daemon had heard of it.
    sync_time: Duration,
    scan_time: Duration,
}

impl Outcome {
    /// `None` if the import changed every value, so that there was nothing to keep.
    fn kept_share(&self) -> Option<f64> {
        (self.unchanged > 0).then(|| self.delays.len() as f64 / self.unchanged as f64)
    }

    /// Until the last of the kept values hit. It is infinite if all that should have been kept were lost.
    fn seconds(&self) -> Option<f64> {
        let longest = self.delays.iter().max().map_or(f64::INFINITY, Duration::as_secs_f64);
        (self.unchanged > 0).then_some(longest)
    }

    fn unchanged_share(&self) -> f64 {
        self.unchanged as f64 / self.cached as f64
    }
}

/// A database with a guide, and a daemon that compares it and holds the values of `windows`.
struct Site {
    follower: Follower,
    table: GuideTable,
    windows: Vec<Window>,
    values: Vec<String>,
}

impl Site {
    fn start(kind: Kind, version: &Version) -> Result<Self> {
        let table = GuideTable::create(kind, version)?;
        let follower = Follower::comparing(&table)?;
        let mut site = Self { follower, table, windows: Vec::new(), values: Vec::new() };
        site.warm(version)?;
        Ok(site)
    }

    /// Caches the values of the version that the table holds.
    fn warm(&mut self, version: &Version) -> Result<()> {
        self.windows = version.windows();
        self.values = self.table.values(&self.windows)?;
        self.follower.warm(&self.windows, &self.values)
    }

    fn import(&mut self, version: &Version) -> Result<Outcome> {
        let Self { follower, table, windows, values: before } = self;
        follower.wait_for_scan_budget()?;
        let (_, scan_time_before) = follower.scans()?;
        let commit = table.import(version)?;
        // Until the daemon has heard of the commit, a hit says nothing about revalidation.
        follower.client.sync()?;
        let sync_time = commit.end.elapsed();
        let hits = follower.first_hits(&follower::keys(windows), commit.end)?;
        for feed in follower.client.stats()?.feeds.iter().filter(|feed| !feed.healthy) {
            println!("After the import, the daemon reports: {}", feed.problem);
        }
        let after = table.values(windows)?;
        let (mut unchanged, mut delays) = (0, Vec::new());
        for ((before, after), hit) in before.iter().zip(&after).zip(hits) {
            let is_current = hit.as_ref().is_none_or(|hit| hit.value == after.as_bytes());
            ensure!(is_current, "a STALE value hit after an import; the database has {after}");
            if before == after {
                unchanged += 1;
                delays.extend(hit.map(|hit| hit.delay));
            }
        }
        Ok(Outcome {
            cached: windows.len(),
            unchanged,
            delays,
            commit_time: commit.end - commit.start,
            sync_time,
            scan_time: follower.scans()?.1 - scan_time_before,
        })
    }
}

pub fn series(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let versions = &setting.history.versions;
    println!("{}", setting.history);
    let mut unchanged_shares = Vec::new();
    for (name, kind) in DATABASES {
        let (mut site, mut outcomes) = (Site::start(kind, &versions[0])?, Vec::new());
        for (number, version) in versions.iter().enumerate().skip(1) {
            outcomes.push(site.import(version)?);
            if number + 1 < versions.len() {
                site.warm(version)?;
            }
        }
        report("import", name, &outcomes, 1.0, figures);
        unchanged_shares = outcomes.iter().map(Outcome::unchanged_share).collect();
    }
    // Each import would take a minute, so only the one that changes the most is measured.
    let by_share =
        |left: &usize, right: &usize| unchanged_shares[*left].total_cmp(&unchanged_shares[*right]);
    let worst = (0..unchanged_shares.len()).min_by(by_share).unwrap_or_default();
    println!("In the minute after import {}, which changes the most values:", worst + 1);
    viewers::run(&versions[worst], &versions[worst + 1], figures)
}

pub fn large(_: &Settings, figures: &mut Figures) -> Result<()> {
    let [first, second] =
        [0, 1].map(|number| Version::made_up(LARGE_CHANNELS, LARGE_PROGRAMMES_PER_CHANNEL, number));
    println!("A made-up guide of {} programmes.", first.0.len());
    // All are started first, so that each daemon's budget for scans recovers in the meantime.
    let sites = DATABASES.iter().map(|(_, kind)| Site::start(*kind, &first));
    for ((name, _), mut site) in DATABASES.into_iter().zip(sites.collect::<Result<Vec<_>>>()?) {
        report("large_import", name, &[site.import(&second)?], 5.0, figures);
    }
    Ok(())
}

/// Prints every import, and records the worst share and the worst time.
fn report(
    part: &str,
    database: &str,
    outcomes: &[Outcome],
    max_seconds: f64,
    figures: &mut Figures,
) {
    let row = |(outcome, number): (&Outcome, usize)| {
        [
            format!("import {number}"),
            outcome.cached.to_string(),
            outcome.unchanged.to_string(),
            outcome.delays.len().to_string(),
            outcome.kept_share().map_or("-".into(), |share| format!("{share:.3}")),
            outcome.seconds().map_or("-".into(), |seconds| format!("{seconds:.2} s")),
            format!("{:.2} s", outcome.sync_time.as_secs_f64()),
            format!("{:.2} s", outcome.scan_time.as_secs_f64()),
            format!("{:.2} s", outcome.commit_time.as_secs_f64()),
        ]
    };
    let head =
        [database, "values", "unchanged", "kept", "share", "hit after", "Sync", "scans", "COMMIT"];
    println!("{}", table(head, outcomes.iter().zip(1..).map(row)));
    let share = outcomes.iter().filter_map(Outcome::kept_share).fold(f64::NAN, f64::min);
    let seconds = outcomes.iter().filter_map(Outcome::seconds).fold(f64::NAN, f64::max);
    figures.note_with_target(&format!("{part}_kept_share_{database}"), share, AtLeast(0.9));
    let name = format!("{part}_hit_again_seconds_{database}");
    figures.note_with_target(&name, seconds, AtMost(max_seconds));
}
