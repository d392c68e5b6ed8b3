//! Realistic cache values. Each is the programmes of one channel in one three-hour window, as JSON.

use std::{
    cell::Cell,
    fmt, fs,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use jiff::Timestamp;
use maud::html;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use rand_distr::LogNormal;
use tempfile::TempDir;

use super::{machine, workload};

const VALUES_SQL: &str = "
    SELECT json_group_array(
        json_object('start', start, 'stop', stop, 'title', title, 'description', description))
    FROM programme GROUP BY channel_id, start / 10800 ORDER BY channel_id, start / 10800";

pub struct Guide {
    /// The XMLTV file that the portal serves.
    pub file: PathBuf,
    /// Shuffled with a fixed seed.
    pub values: Vec<Vec<u8>>,
    real_files: usize,
    _folder: TempDir,
}

impl Guide {
    /// Imports the XMLTV files and extracts their values. If there are no files, it generates a
    /// guide.
    pub fn read(files: &[PathBuf]) -> Result<Self> {
        let _folder = TempDir::new()?;
        let real_files = files.len();
        let mut files = files.to_vec();
        if files.is_empty() {
            files.push(_folder.path().join("made-up.xml"));
            fs::write(&files[0], made_up()?)?;
        }
        let (database, mut values) = (_folder.path().join("guide.db"), Vec::new());
        for file in &files {
            import(file, &format!("sqlite:{}", database.display()))?;
            let connection = rusqlite::Connection::open(&database)?;
            for value in
                connection.prepare(VALUES_SQL)?.query_map([], |row| row.get::<_, String>(0))?
            {
                values.push(value?.into_bytes());
            }
        }
        ensure!(!values.is_empty(), "--guide names no file with a programme in it");
        values.shuffle(&mut StdRng::seed_from_u64(1));
        Ok(Self { file: files.swap_remove(0), values, real_files, _folder })
    }

    pub fn fresh_entries(&self) -> FreshEntries<'_> {
        FreshEntries { values: &self.values, taken: Cell::new(0) }
    }
}

impl fmt::Display for Guide {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, bytes) = (self.values.len(), self.values.iter().map(Vec::len).sum::<usize>());
        write!(f, "{count} guide values, of {} bytes on average, from ", bytes / count)?;
        match self.real_files {
            0 => f.write_str("a made-up guide; --guide names real ones."),
            files => write!(f, "{files} file(s)."),
        }
    }
}

pub fn import(file: &Path, url: &str) -> Result<()> {
    machine::run(
        machine::program("epg-portal")?.args(["import", "--database", url, "--"]).arg(file),
    )
}

/// An endless supply of entries. It cycles through the guide's values, and gives each entry a new
/// key.
pub struct FreshEntries<'a> {
    values: &'a [Vec<u8>],
    taken: Cell<usize>,
}

impl<'a> FreshEntries<'a> {
    pub fn take(&self) -> (String, &'a [u8]) {
        self.entry(self.taken.replace(self.taken.get() + 1))
    }

    /// All entries taken so far, newest first.
    pub fn taken(&self) -> impl Iterator<Item = (String, &'a [u8])> {
        (0..self.taken.get()).rev().map(|number| self.entry(number))
    }

    fn entry(&self, number: usize) -> (String, &'a [u8]) {
        (workload::key(workload::KEYS + number), &self.values[number % self.values.len()])
    }
}

/// Generates XMLTV for a week of 120 channels. Its values' sizes are distributed like those of five
/// real guides: a median near 600 bytes, a mean near 1,050, and a few of over 10,000.
fn made_up() -> Result<String> {
    const WINDOW: i64 = 3 * 3600;
    const FIRST_WINDOW: i64 = 165_456;
    /// The size of a programme in JSON, without its description.
    const BARE_BYTES: usize = 80;
    let (mut random, sizes) = (StdRng::seed_from_u64(1), LogNormal::new(6.4, 1.05)?);
    let words = "A made-up programme, with a description of a likely length. ".repeat(100);
    let time =
        |unix| Timestamp::from_second(unix).map(|instant| instant.strftime("%Y%m%d%H%M%S +0000"));
    let mut text = String::from("<tv>");
    for (channel, window) in
        (0..120).flat_map(|channel| (0..56).map(move |window| (channel, window)))
    {
        let bytes = (random.sample::<f64, _>(sizes) as usize).min(18_000);
        let count = (bytes / 150).clamp(1, 6);
        let description = &words[..(bytes / count).saturating_sub(BARE_BYTES)];
        let edge = |part| (FIRST_WINDOW + window) * WINDOW + WINDOW * part / count as i64;
        for part in 0..count as i64 {
            text += &html! {
                programme channel={ "channel-" (channel) } start=(time(edge(part))?) stop=(time(edge(part + 1))?) {
                    title { "Programme " (random.random_range(10_000..100_000)) }
                    desc { (description) }
                }
            }
            .into_string();
        }
    }
    Ok(text + "</tv>")
}
