//! The latest invalidations, and who or what caused them. Repeats are counted in one record, so that
//! a busy table cannot push out a rare flush. A key's params may be private, and are never kept.

use std::{collections::BTreeMap, fmt::Write};

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_engine::Scope;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use serde::Serialize;

const MAX_RECORDS: usize = 100;
const MAX_NAMED_SCOPES: usize = 4;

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
    /// A feed's name, another member's, or where a caller is.
    pub who: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct Record {
    #[serde(flatten)]
    pub cause: Cause,
    pub what: String,
    pub count: u64,
    /// Of the latest.
    pub unix_ms: u64,
}

#[derive(Default)]
pub struct Journal(Mutex<Pages>);

#[derive(Default)]
struct Pages {
    /// Each one's count and time, the oldest first.
    records: LinkedHashMap<(Cause, String), (u64, u64)>,
    totals: BTreeMap<Source, u64>,
}

impl Journal {
    pub fn note(&self, cause: &Cause, scopes: &[Scope<'_>]) {
        if scopes.is_empty() {
            return;
        }
        let (subject, now) = ((cause.clone(), describe(scopes)), SystemClock.unix_ms());
        let Pages { records, totals } = &mut *self.0.lock();
        *totals.entry(cause.source).or_default() += 1;
        let (count, _) = records.remove(&subject).unwrap_or_default();
        records.insert(subject, (count + 1, now));
        if records.len() > MAX_RECORDS {
            records.pop_front();
        }
    }

    /// The newest first.
    pub fn records(&self) -> Vec<Record> {
        let record = |((cause, what), &(count, unix_ms)): (&(Cause, String), _)| Record {
            cause: cause.clone(),
            what: what.clone(),
            count,
            unix_ms,
        };
        self.0.lock().records.iter().rev().map(record).collect()
    }

    pub fn total(&self, source: Source) -> u64 {
        self.0.lock().totals.get(&source).copied().unwrap_or_default()
    }
}

fn describe(scopes: &[Scope<'_>]) -> String {
    let named = scopes.iter().take(MAX_NAMED_SCOPES).map(|scope| match scope {
        Scope::Everything => "everything".into(),
        Scope::Database => "all tables".into(),
        Scope::Page(page) => format!("page {page}"),
        Scope::Function(it) => format!("function {}/{}", it.page_id, it.func_id),
        Scope::Table(name) => format!("table {name}"),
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
        let (journal, cause) =
            (Journal::default(), Cause { source: Source::Grpc, who: "a".into() });
        for page in 0..500 {
            journal.note(&cause, &[Scope::Page(page)]);
            journal.note(&cause, &[Scope::Table("t"); 6]);
        }
        let records = journal.records();
        let newest = [0, 1].map(|it| (&*records[it].what, records[it].count));
        assert_eq!(
            newest,
            [("table t, table t, table t, table t and 2 more", 500), ("page 499", 1)]
        );
        assert_eq!((records.len(), journal.total(Source::Grpc)), (MAX_RECORDS, 1000));
    }
}
