//! A short history of the latest invalidations, and of who or what caused them, for monitoring.
//!
//! Repeats of an invalidation are counted in one record, so that a busy table cannot push out a
//! rare flush. A key's params and a row's values may be private, so they are never recorded.

use std::{collections::BTreeMap, fmt::Write};

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_engine::Scope;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use serde::Serialize;

const MAX_RECORDS: usize = 100;
/// A record's description lists this many scopes, and only counts the rest.
const MAX_NAMED_SCOPES: usize = 4;

/// The feed or port through which an invalidation came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Database,
    Fleet,
    Grpc,
    Memcached,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Cause {
    pub source: Source,
    /// The name of a feed or of another member, or the caller's address. When the fleet's feed
    /// drops everything of its own accord, this is the reason.
    pub who: String,
}

/// One invalidation, with all its repeats.
#[derive(Debug, Clone, Serialize)]
pub struct InvalidationRecord {
    #[serde(flatten)]
    pub cause: Cause,
    /// A description of the invalidated scopes.
    pub what: String,
    pub count: u64,
    /// The time of the latest repeat.
    pub unix_ms: u64,
}

#[derive(Default)]
pub struct Journal(Mutex<State>);

#[derive(Default)]
struct State {
    /// Maps a cause and a description to their count and latest time. The least recent comes first.
    records: LinkedHashMap<(Cause, String), (u64, u64)>,
    /// The number of invalidations from each source, including those whose records were pushed out.
    totals: BTreeMap<Source, u64>,
}

impl Journal {
    pub fn note(&self, cause: &Cause, scopes: &[Scope<'_>]) {
        if scopes.is_empty() {
            return;
        }
        let record_key = (cause.clone(), describe(scopes));
        let now = SystemClock.unix_ms();
        let State { records, totals } = &mut *self.0.lock();
        *totals.entry(cause.source).or_default() += 1;
        let (count, _) = records.remove(&record_key).unwrap_or_default();
        records.insert(record_key, (count + 1, now));
        if records.len() > MAX_RECORDS {
            records.pop_front();
        }
    }

    /// Returns the records, the newest first.
    pub fn records(&self) -> Vec<InvalidationRecord> {
        let record = |((cause, what), &(count, unix_ms)): (&(Cause, String), _)| {
            InvalidationRecord { cause: cause.clone(), what: what.clone(), count, unix_ms }
        };
        self.0.lock().records.iter().rev().map(record).collect()
    }

    pub fn total(&self, source: Source) -> u64 {
        self.0.lock().totals.get(&source).copied().unwrap_or_default()
    }
}

fn describe(scopes: &[Scope<'_>]) -> String {
    let mut scopes = scopes.to_vec();
    scopes.dedup_by(|one, other| match (one, other) {
        (Scope::Rows(one), Scope::Rows(other)) => one.table == other.table,
        _ => false,
    });
    let named = scopes.iter().take(MAX_NAMED_SCOPES).map(|scope| match scope {
        Scope::Everything => "everything".into(),
        Scope::Database => "all tables".into(),
        Scope::Page(page) => format!("page {page}"),
        Scope::Function(function) => format!("function {}/{}", function.page_id, function.func_id),
        Scope::Table(name) => format!("table {name}"),
        Scope::Rows(rows) => format!("rows of {}", rows.table),
        Scope::Tag(name) => format!("tag {name}"),
        Scope::Key(key) => format!("a key of {}/{}", key.function.page_id, key.function.func_id),
    });
    let mut text = named.collect::<Vec<_>>().join(", ");
    if let more @ 1.. = scopes.len().saturating_sub(MAX_NAMED_SCOPES) {
        let _ = write!(text, " and {more} more");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_share_a_record_and_only_the_latest_records_are_kept() {
        let journal = Journal::default();
        let cause = Cause { source: Source::Grpc, who: "a".into() };
        for page in 0..500 {
            journal.note(&cause, &[Scope::Page(page)]);
            journal.note(&cause, &[Scope::Table("t"); 6]);
        }
        let records = journal.records();
        let newest = [0, 1].map(|index| (&*records[index].what, records[index].count));
        assert_eq!(
            newest,
            [("table t, table t, table t, table t and 2 more", 500), ("page 499", 1)]
        );
        assert_eq!((records.len(), journal.total(Source::Grpc)), (MAX_RECORDS, 1000));
    }
}
