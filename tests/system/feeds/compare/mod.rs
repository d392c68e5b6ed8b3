//! Tables with `compare = true`. This module has the table and the helpers that the tests share.
//!
//! - `imports`: which entries each kind of import keeps.
//! - `differences`: changes that are easy to overlook, in values and in definitions.
//! - `failures`: lost connections, and scans that fail, wait or take too long.
//! - `restarts`: the state file, beside a database.
//! - `checker`: random imports, outages and restarts beside readers.

mod checker;
mod differences;
mod failures;
mod imports;
mod restarts;

use std::time::{Duration, Instant};

use epg_cache_client::Rows;

use super::{
    rows::{at, channel, during},
    *,
};

const CONFIG: &str = "[[table]]
name = 'slot'
scope-columns = 'channel_id'
time-columns = ['start', 'stop']
time-step = '1h'
compare = true
compare-skips = ['id', 'Imported']

[[table]]
name = 'station'
compare = true
";
const SLOT_COLUMNS: &str = "(id INT PRIMARY KEY, channel_id INT, start BIGINT, stop BIGINT, title VARCHAR(50), imported INT)";
const OTHER_TABLES: &str = "
    CREATE TABLE station (name VARCHAR(50)); INSERT INTO station VALUES ('one');
    CREATE TABLE visit (page INT)";
const NONE: [&str; 0] = [];
/// A channel with no rows, whose entry shows when a scan has ended.
const PROBE: &str = "99";

/// The titles of a morning and an evening slot on each of the channels 1, 2 and 3.
type Guide = [[&'static str; 2]; 3];
const GUIDE: Guide = [["a", "b"], ["c", "d"], ["e", "f"]];
/// The evening slot of channel 2 differs.
const NEXT_GUIDE: Guide = [["a", "b"], ["c", "new"], ["e", "f"]];

/// The rows of a guide, with the ids and the timestamp of this import.
fn values(guide: Guide, import: i64) -> String {
    let slots = (1..).zip(guide).flat_map(|(channel, titles)| {
        [6, 20].into_iter().zip(titles).map(move |(hour, title)| {
            let id = 1000 * import + 100 * channel + hour;
            format!("({id}, {channel}, {}, {}, '{title}', {import})", at(hour), at(hour + 1))
        })
    });
    Vec::from_iter(slots).join(", ")
}

fn delete_and_insert(guide: Guide, import: i64) -> String {
    format!("BEGIN; DELETE FROM slot; INSERT INTO slot VALUES {}; COMMIT", values(guide, import))
}

fn entries() -> [(&'static str, Entry); 6] {
    let of_rows = |rows| Entry::new("rows").rows(rows);
    [
        ("1", of_rows(channel(1))),
        ("2 morning", of_rows(during(channel(2), 0, 12))),
        ("2 evening", of_rows(during(channel(2), 12, 24))),
        ("morning", of_rows(during(Rows::of("slot"), 0, 12))),
        ("join", of_rows(channel(3)).table("station")),
        ("table", Entry::new("rows").table("slot")),
    ]
}

fn names() -> [&'static str; 6] {
    entries().map(|(name, _)| name)
}

/// Those that [`NEXT_GUIDE`] leaves as they are.
const UNCHANGED: [&str; 4] = ["1", "2 morning", "morning", "join"];

fn guide_tables(kind: Kind) -> Database {
    let database = Database::start(kind);
    let rows = values(GUIDE, 0);
    let sql =
        format!("CREATE TABLE slot {SLOT_COLUMNS}; INSERT INTO slot VALUES {rows}; {OTHER_TABLES}");
    database.connect().run(&sql);
    database
}

impl Site {
    fn comparing(kind: Kind) -> Self {
        Self::with_config(guide_tables(kind), CONFIG)
    }

    /// Returns once a scan has seen every commit so far. It changes a row and changes it back, and
    /// waits until an entry of that row hits again.
    #[track_caller]
    fn wait_for_scan(&mut self) {
        let insert = format!("INSERT INTO slot (id, channel_id) VALUES (-1, {PROBE})");
        wait_until("a scan", || {
            if !self.is_cached(PROBE) {
                let _ = self
                    .cache
                    .put(&key(PROBE), Entry::new("").rows(channel(PROBE)).table("station"));
                self.sync();
            }
            self.commit(&format!("BEGIN; {insert}; DELETE FROM slot WHERE id = -1; COMMIT"));
            let give_up_at = Instant::now() + Duration::from_secs(2);
            wait_until("the probe", || self.is_cached(PROBE) || Instant::now() > give_up_at);
            self.is_cached(PROBE)
        });
    }

    /// Caches all of [`entries`], so that they have their checksums.
    #[track_caller]
    fn fill(&mut self) {
        self.wait_for_scan();
        for (name, entry) in entries() {
            assert_eq!(self.cache.put(&key(name), entry), Ok(PutOutcome::Stored), "{name}");
        }
        self.sync();
    }

    /// Asks the daemon, which gives an entry its verdict without waiting for the sweep.
    fn cached<'a>(&self, names: &[&'a str]) -> Vec<&'a str> {
        let cache = connect(&self.daemon.address, false);
        names.iter().copied().filter(|name| cache.get(&key(name)).unwrap().is_some()).collect()
    }

    /// Waits until direct reads of these entries hit, and checks that no other of [`entries`] does.
    #[track_caller]
    fn assert_keeps(&mut self, expected: &[&str], context: &str) {
        self.sync();
        wait_until(context, || expected.iter().all(|name| self.is_cached(name)));
        self.wait_for_scan();
        assert_eq!(self.cached(&names()), expected, "{context}");
    }
}
