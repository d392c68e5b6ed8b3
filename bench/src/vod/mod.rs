//! Replays a log of viewings through the video cache's policies, on a simulated clock.
//!
//! | module | job |
//! |---|---|
//! | `memory` | byte hit ratios of the memory tier's policies, and of Belady's rule |
//! | `disk` | hit ratios of the disk tier's policy, and of LFU, LRU and FIFO |

mod disk;
mod memory;

use std::{collections::HashMap, path::Path};

use anyhow::{Context, Result, ensure};
use epg_cache_media::policy::{Title, TitleId};
use serde::Deserialize;
use serde_json::Value;

pub use self::{disk::hit_ratios, memory::byte_hit_ratios};

const LONGEST_TITLE_S: f64 = 86_400.0;
const HIGHEST_BITRATE_BPS: f64 = 1e9;
const LONGEST_LOG_S: f64 = 366.0 * 86_400.0;

#[derive(Deserialize)]
struct Row {
    start_s: f64,
    title: String,
    watched_s: f64,
    length_s: f64,
    bitrate_bps: f64,
}

/// One viewer who plays a title from its beginning, and leaves after `watched_s` seconds.
pub struct Viewing {
    pub start_s: f64,
    pub watched_s: f64,
    pub title: Title,
}

/// Reads a CSV log. The viewings are sorted by start time, which counts from the midnight before
/// the first one.
pub fn read_log(path: &Path) -> Result<Vec<Viewing>> {
    let read = || {
        let mut rows = csv::ReaderBuilder::new().trim(csv::Trim::All).from_path(path)?;
        let (mut titles, mut log) = (HashMap::new(), Vec::new());
        for (index, row) in rows.deserialize().enumerate() {
            let Row { start_s, title, watched_s, length_s, bitrate_bps } = row?;
            ensure!(
                start_s.is_finite()
                    && watched_s >= 0.0
                    && (1.0..=LONGEST_TITLE_S).contains(&length_s)
                    && (1.0..=HIGHEST_BITRATE_BPS).contains(&bitrate_bps),
                "row {} has a time or a bitrate that is out of range",
                index + 2
            );
            let (id, bytes) = (TitleId(titles.len() as u64), length_s * bitrate_bps / 8.0);
            let title = *titles.entry(title).or_insert(Title { id, seconds: length_s, bytes });
            log.push(Viewing { start_s, watched_s: watched_s.min(title.seconds), title });
        }
        log.sort_by(|a, b| a.start_s.total_cmp(&b.start_s));
        ensure!(log.iter().any(|viewing| viewing.watched_s > 0.0), "it has no viewings");
        let midnight = log[0].start_s - log[0].start_s.rem_euclid(86_400.0);
        log.iter_mut().for_each(|viewing| viewing.start_s -= midnight);
        ensure!(log[log.len() - 1].start_s <= LONGEST_LOG_S, "it spans over a year");
        Ok(log)
    };
    read().with_context(|| format!("cannot read the log {}", path.display()))
}

pub fn print(ratios: &[(&str, f64)], as_json: bool) {
    if as_json {
        println!("{}", Value::from_iter(ratios.iter().copied()));
    } else {
        ratios.iter().for_each(|(name, ratio)| println!("{name:<9} {ratio:.4}"));
    }
}
