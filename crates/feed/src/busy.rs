//! Notices tables that keep emptying the cache, and says how to ignore them.
//!
//! An entry that names no table is dropped by a change to any table, even a log that no cached query
//! reads. Only such entries count here, because ignoring a table would not help the entries that
//! name it. A table must cause losses again and again, so that a single import is not reported.
//!
//! If the database does not say which table has changed, the warning says how to make it do so.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use epg_cache_arena::{Clock, Moment, SystemClock};
use epg_cache_cache::LocalCache;

use crate::{Catalog, ignored::IgnoredTables};

const INTERVAL: Duration = Duration::from_secs(5);
/// The detector looks at this many intervals, which is the last minute.
const INTERVALS: usize = 12;
/// A table is busy only if it has caused losses in this many of them.
const MIN_BUSY_INTERVALS: usize = 4;
const MIN_LOSSES: u64 = 10;
const MAX_NAMED_TABLES: usize = 5;
/// Stands for the tables behind invalidations of all tables. No real table has this name.
const UNKNOWN_TABLE: &str = "";

/// Counts since the daemon's start.
#[derive(Default)]
struct Sample {
    puts: u64,
    /// For each table: the dropped entries and the refused puts that named no table.
    losses: BTreeMap<String, u64>,
}

#[derive(Default)]
pub struct BusyTables {
    /// The oldest first.
    samples: VecDeque<Sample>,
    next_sample: Moment,
    warning: Option<String>,
}

impl BusyTables {
    /// Takes a sample if one is due. Returns the warning if it is new, so that it can be logged.
    pub fn update(
        &mut self,
        cache: &LocalCache,
        catalog: &Catalog,
        ignored: &IgnoredTables,
    ) -> Option<&str> {
        let now = SystemClock.now();
        if now < self.next_sample {
            return None;
        }
        self.next_sample = now.after(INTERVAL);
        let tables = cache.table_usage().into_iter();
        let losses = tables.map(|(name, usage)| (name, usage.losses_naming_no_table));
        let losses = losses.chain([(UNKNOWN_TABLE.into(), cache.losses_to_all_tables())]).collect();
        self.add(Sample { puts: cache.stats().total.puts, losses });
        let busy = self.busiest();
        let patterns = busy.iter().filter_map(|name| catalog.pattern_for(name));
        let warning = describe(patterns.collect(), ignored).or_else(|| {
            let reason =
                catalog.why_tables_are_unknown.filter(|_| busy.contains(&UNKNOWN_TABLE))?;
            Some(format!("commits keep emptying the cache, because {reason}"))
        });
        let is_new = warning != self.warning;
        self.warning = warning;
        self.warning.as_deref().filter(|_| is_new)
    }

    pub fn warning(&self) -> Option<String> {
        self.warning.clone()
    }

    fn add(&mut self, sample: Sample) {
        if self.samples.len() > INTERVALS {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
    }

    /// Returns the tables that keep causing losses, if together they cost half of all puts.
    fn busiest(&self) -> Vec<&str> {
        let (Some(first), Some(last)) = (self.samples.front(), self.samples.back()) else {
            return Vec::new();
        };
        let steady_losses = |name: &String| {
            let totals = self.samples.iter().map(|sample| sample.losses.get(name).unwrap_or(&0));
            let increases =
                totals.clone().zip(totals.skip(1)).map(|(before, after)| after - before);
            let is_steady =
                increases.clone().filter(|&lost| lost > 0).count() >= MIN_BUSY_INTERVALS;
            if is_steady { increases.sum() } else { 0 }
        };
        let mut tables =
            Vec::from_iter(last.losses.keys().map(|name| (steady_losses(name), &**name)));
        let total: u64 = tables.iter().map(|&(lost, _)| lost).sum();
        if total < MIN_LOSSES || 2 * total < last.puts - first.puts {
            return Vec::new();
        }
        tables.sort_by_key(|&(lost, _)| Reverse(lost));
        // A table that costs far less than the worst may well be one that the cached queries read.
        let worst = tables[0].0;
        tables.retain(|&(lost, _)| 4 * lost >= worst);
        tables.into_iter().take(MAX_NAMED_TABLES).map(|(_, name)| name).collect()
    }
}

/// The line of config includes the present patterns, since a TOML file can have the key only once.
fn describe(mut busy: Vec<String>, ignored: &IgnoredTables) -> Option<String> {
    busy.sort();
    let (verb, pronoun) = match busy.len() {
        0 => return None,
        1 => ("keeps", "it"),
        _ => ("keep", "them"),
    };
    let quote = |pattern: &String| serde_json::json!(pattern).to_string();
    let patterns = Vec::from_iter(ignored.patterns().iter().chain(&busy).map(quote)).join(", ");
    Some(format!(
        "{} {verb} emptying the cache, because any change drops the entries that name no table; if \
         no cached query reads {pronoun}, put this line in the config file: ignore-tables = [{patterns}]",
        busy.join(" and ")
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each interval has 100 puts, and the given losses for the tables `a`, `b` and `c`.
    fn busiest(intervals: &[[u64; 3]]) -> String {
        let (mut detector, mut totals) = (BusyTables::default(), [0; 3]);
        detector.add(Sample::default());
        for (number, losses) in (1..).zip(intervals) {
            totals = [0, 1, 2].map(|table| totals[table] + losses[table]);
            let losses = ["a", "b", "c"].map(String::from).into_iter().zip(totals).collect();
            detector.add(Sample { puts: 100 * number, losses });
        }
        detector.busiest().concat()
    }

    #[test]
    fn only_tables_that_keep_costing_half_of_the_puts_are_named() {
        assert_eq!(busiest(&[[90, 0, 0]; 4]), "a");
        assert_eq!(busiest(&[[30, 40, 2]; 4]), "ba");
        assert_eq!(busiest(&[[40, 0, 0]; 12]), "");
        let import = [[0; 3], [0, 9000, 0], [0, 9000, 0], [0; 3], [0; 3]];
        assert_eq!(busiest(&import), "");
        assert_eq!(busiest(&[&[[90, 0, 0]; 12][..], &[[0; 3]; 9]].concat()), "");
    }
}
