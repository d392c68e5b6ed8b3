//! Successive versions of one guide, read from XMLTV files or generated.

use std::{
    collections::BTreeSet,
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tempfile::TempDir;

use super::guide;

const HOUR: i64 = 3600;
pub const WINDOW_SECONDS: i64 = 3 * HOUR;
/// Every value is queried before and after each import, so a larger guide is sampled.
const MAX_WINDOWS: usize = 20_000;

/// Times are Unix seconds.
#[derive(PartialEq, Eq, Hash)]
pub struct Programme {
    pub channel: String,
    pub start: i64,
    pub stop: i64,
    pub title: String,
    pub description: String,
}

/// Three hours of one channel, which make one cached value.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Window {
    pub channel: String,
    pub from: i64,
}

/// The guide as it was published at one time.
pub struct Version(pub Vec<Programme>);

impl Version {
    /// Reads a file with the portal's importer, which knows the compressions and the repairs.
    fn read(file: &Path) -> Result<Self> {
        let folder = TempDir::new()?;
        let path = folder.path().join("guide.db");
        guide::import(file, &format!("sqlite:{}", path.display()))?;
        let connection = rusqlite::Connection::open(path)?;
        let mut query = connection
            .prepare("SELECT channel_id, start, stop, title, description FROM programme")?;
        let programmes = query.query_map([], |row| {
            let (channel, start, stop, title, description) = row.try_into()?;
            Ok(Programme { channel, start, stop, title, description })
        })?;
        Ok(Self(programmes.collect::<Result<_, _>>()?))
    }

    /// Generates version `number` of a guide. From each version to the next, every channel loses its
    /// first eight programmes and gains eight, and one channel in ten renames a run of eight.
    pub fn made_up(channels: usize, programmes_per_channel: usize, number: usize) -> Self {
        const FIRST_START: i64 = 1_786_924_800;
        const MINUTES: [i64; 6] = [15, 30, 30, 45, 60, 90];
        const RUN: usize = 8;
        let words = "A made-up programme, with a description of a likely length. ".repeat(4);
        let mut programmes = Vec::new();
        for channel in 0..channels {
            let mut edits = StdRng::seed_from_u64(!(channel as u64));
            let renamed = Vec::from_iter((0..number).filter_map(|_| {
                let first = edits.random_range(0..programmes_per_channel);
                edits.random_bool(0.1).then_some(first..first + RUN)
            }));
            let (mut random, mut stop) = (StdRng::seed_from_u64(channel as u64), FIRST_START);
            for slot in 0..number * RUN + programmes_per_channel {
                let start = stop;
                stop += 60 * MINUTES[random.random_range(0..MINUTES.len())];
                let description = &words[..random.random_range(0..words.len())];
                let edition = renamed.iter().filter(|run| run.contains(&slot)).count();
                if slot >= number * RUN {
                    programmes.push(Programme {
                        channel: format!("channel-{channel}"),
                        start,
                        stop,
                        title: format!("Programme {slot}, edition {edition}"),
                        description: description.into(),
                    });
                }
            }
        }
        Self(programmes)
    }

    /// The windows in which a programme starts, or a sample of them, shuffled with a fixed seed.
    pub fn windows(&self) -> Vec<Window> {
        let distinct = BTreeSet::from_iter(self.0.iter().map(|programme| {
            (&programme.channel, programme.start - programme.start.rem_euclid(WINDOW_SECONDS))
        }));
        let mut windows = Vec::from_iter(distinct);
        windows.shuffle(&mut StdRng::seed_from_u64(1));
        let sample = windows.into_iter().take(MAX_WINDOWS);
        sample.map(|(channel, from)| Window { channel: channel.clone(), from }).collect()
    }
}

pub struct History {
    /// At least two, the oldest first.
    pub versions: Vec<Version>,
    is_made_up: bool,
}

impl History {
    /// If there are no files, this generates four versions.
    pub fn read(files: &[PathBuf]) -> Result<Self> {
        ensure!(files.len() != 1, "--history needs at least two files, the oldest first");
        let read = |file: &PathBuf| {
            Version::read(file).with_context(|| format!("--history {}", file.display()))
        };
        let versions = match files {
            [] => (0..4).map(|number| Version::made_up(120, 224, number)).collect(),
            files => files.iter().map(read).collect::<Result<_>>()?,
        };
        Ok(Self { versions, is_made_up: files.is_empty() })
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (versions, programmes) = (self.versions.len(), self.versions[0].0.len());
        write!(f, "{versions} versions of a guide, the first with {programmes} programmes")?;
        f.write_str(if self.is_made_up { "; made up, and --history names real ones." } else { "." })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_made_up_version_repeats_most_of_the_one_before() {
        let versions = [1, 2].map(|number| Version::made_up(100, 200, number));
        let [before, after] =
            versions.each_ref().map(|version| HashSet::<_>::from_iter(&version.0));
        assert_eq!((before.len(), after.len()), (20_000, 20_000));
        // 800 programmes have passed, and some more are renamed.
        assert!((801..1000).contains(&before.difference(&after).count()));
    }
}
