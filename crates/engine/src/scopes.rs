//! Assigns a stamp to each page, function, table, tag and row value. A stamp is a word in the
//! segment that holds the tick of its scope's latest invalidation. The stamps are laid out in this
//! order:
//!
//! ```text
//! | everything | the database | any table | pages | functions | tables | tables' rows | hashed |
//! ```
//!
//! A table has two stamps. Entries that name the whole table list the first, which any change to
//! the table writes. Entries that name some of its rows list the second, which is written only by a
//! change whose values are not known. They also list a hashed stamp for each value, as tags do.
//!
//! A name keeps its stamp for as long as the daemon runs. Tags and values that share a stamp are
//! told apart by their fingerprints. Other names that share one are invalidated together, which is
//! too much but never too little.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::{BuildHasher, Hash},
};

use epg_cache_arena::{Entry, Function, InstanceId, KeyRef, Stamp};
use foldhash::quality::FixedState;
use smallvec::{SmallVec, smallvec};

use crate::{
    Put, Rows, Window,
    fingerprint::{self, Fingerprint, FingerprintList, FingerprintWords, Fingerprinter},
};

/// This many pages, functions and tables each get a stamp of their own.
const DEDICATED_STAMPS: u16 = 1024;
/// Any further names of each kind are hashed to this many shared stamps.
const SHARED_STAMPS: u16 = 256;
const STAMPS_PER_KIND: u16 = DEDICATED_STAMPS + SHARED_STAMPS;
/// Covers the entries that name no table. Every invalidation of a table also writes this stamp.
pub const ANY_TABLE: Stamp = Stamp::FIRST_ASSIGNABLE;
const FIRST_PAGE: u16 = ANY_TABLE.0 + 1;
const FIRST_TABLE: u16 = FIRST_PAGE + 2 * STAMPS_PER_KIND;
const FIRST_TABLE_ROWS: u16 = FIRST_TABLE + STAMPS_PER_KIND;
const FIRST_HASHED: u16 = FIRST_TABLE_ROWS + STAMPS_PER_KIND;
/// An entry has room for this many values of rows. If it names more, only their windows are kept.
const MAX_ENTRY_VALUES: usize = 200;

pub type Stamps = SmallVec<[Stamp; 8]>;

/// How many stamps a segment of this size should have.
pub fn stamp_count(memory_bytes: usize) -> u16 {
    FIRST_HASHED + (memory_bytes / 4096).clamp(4096, (u16::MAX - FIRST_HASHED).into()) as u16
}

/// Whether this is the stamp of a named table.
pub fn is_table(stamp: Stamp) -> bool {
    (FIRST_TABLE..FIRST_TABLE_ROWS).contains(&stamp.0)
}

/// The second stamp of a table, which the entries that name some of its rows list.
pub fn rows_stamp(table: Stamp) -> Stamp {
    Stamp(table.0 + STAMPS_PER_KIND)
}

/// The first stamp of the table that has this one as its first or its second.
fn table_of(stamp: Stamp) -> Option<Stamp> {
    match stamp.0 {
        FIRST_TABLE..FIRST_TABLE_ROWS => Some(stamp),
        FIRST_TABLE_ROWS..FIRST_HASHED => Some(Stamp(stamp.0 - STAMPS_PER_KIND)),
        _ => None,
    }
}

/// What an invalidation covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope<'a> {
    Everything,
    /// Every entry except those that ignore the database.
    Database,
    Page(u32),
    Function(Function),
    /// The entries that name this table, and those that name none. The empty name stands for a table
    /// that no entry can name.
    Table(&'a str),
    /// The entries that may have read these rows, and those that name their whole table or no
    /// table.
    Rows(&'a Rows),
    Tag(&'a str),
    Key(KeyRef<'a>),
}

/// One write of a stamp, and which of the entries that list the stamp it is meant for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StampWrite {
    pub stamp: Stamp,
    pub fingerprint: Fingerprint,
    pub window: Window,
}

impl StampWrite {
    pub fn for_all(stamp: Stamp) -> Self {
        Self { stamp, fingerprint: Fingerprint::ALL, window: Window::ALWAYS }
    }

    /// The stamp of the table whose change this write reports, if there is one.
    pub fn table(&self) -> Option<Stamp> {
        table_of(self.stamp).or_else(|| self.fingerprint.table())
    }
}

/// What an entry stores of the scopes that cover it.
#[derive(Debug, Clone)]
pub struct EntryScopes {
    pub stamps: Stamps,
    pub fingerprints: FingerprintWords,
}

impl EntryScopes {
    pub fn of(entry: &Entry<'_>) -> Self {
        Self { stamps: entry.stamps().collect(), fingerprints: entry.fingerprints().collect() }
    }

    /// The tables that the entry names, each with whether it names only some of its rows.
    pub fn tables(&self) -> impl Iterator<Item = (Stamp, bool)> + Clone {
        self.stamps.iter().filter_map(|&stamp| Some((table_of(stamp)?, !is_table(stamp))))
    }

    /// The entry's tags and values, each with its window.
    pub fn listed(&self) -> impl Iterator<Item = (Fingerprint, Window)> {
        fingerprint::listed_in(&self.fingerprints)
    }

    /// Keeps only the tables that `keeps` accepts, with their rows.
    pub fn of_tables(&self, keeps: impl Fn(Stamp) -> bool) -> Self {
        let is_kept = |table: Option<Stamp>| table.is_some_and(&keeps);
        let stamps = self.stamps.iter().copied();
        let mut kept = Stamps::from_iter(stamps.clone().filter(|&stamp| is_kept(table_of(stamp))));
        let mut list = FingerprintList::new();
        // The hashed stamps are in the order of the fingerprints.
        let hashed = stamps.filter(|stamp| stamp.0 >= FIRST_HASHED);
        for (stamp, (fingerprint, window)) in hashed.zip(self.listed()) {
            if is_kept(fingerprint.table()) {
                kept.push(stamp);
                list.push(fingerprint, window);
            }
        }
        Self { stamps: kept, fingerprints: list.words }
    }
}

/// The stamps that cover an entry although it does not list them.
pub fn unlisted_stamps(ignores_database: bool) -> &'static [Stamp] {
    match ignores_database {
        true => &[Stamp::EVERYTHING],
        false => &[Stamp::EVERYTHING, Stamp::DATABASE],
    }
}

/// A hash of a whole key. It is independent of the key's CRC, so keys that were forged to have the
/// same CRC still have different digests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub u64);

/// The range of stamps for one kind of scope: pages, functions or tables.
struct StampRange<Name> {
    first: u16,
    dedicated: HashMap<Name, Stamp, FixedState>,
}

impl<Name: Hash + Eq> StampRange<Name> {
    fn new(first: u16, hasher: FixedState) -> Self {
        Self { first, dedicated: HashMap::with_hasher(hasher) }
    }

    fn stamp<N>(&mut self, name: &N) -> Stamp
    where
        N: Hash + Eq + ToOwned<Owned = Name> + ?Sized,
        Name: Borrow<N>,
    {
        if let Some(&stamp) = self.dedicated.get(name) {
            return stamp;
        }
        let taken = self.dedicated.len() as u16;
        if taken < DEDICATED_STAMPS {
            return *self.dedicated.entry(name.to_owned()).or_insert(Stamp(self.first + taken));
        }
        Stamp(
            self.first
                + DEDICATED_STAMPS
                + self.dedicated.hasher().hash_one(name) as u16 % SHARED_STAMPS,
        )
    }
}

pub struct Scopes {
    hasher: FixedState,
    pub fingerprinter: Fingerprinter,
    pages: StampRange<u32>,
    functions: StampRange<Function>,
    tables: StampRange<String>,
    hashed_stamps: u64,
}

impl Scopes {
    pub fn new(instance: InstanceId, stamps: u32) -> Self {
        let hasher = FixedState::with_seed((instance.0 >> 64) as u64);
        Self {
            fingerprinter: Fingerprinter::new(&instance.to_bytes()),
            pages: StampRange::new(FIRST_PAGE, hasher.clone()),
            functions: StampRange::new(FIRST_PAGE + STAMPS_PER_KIND, hasher.clone()),
            tables: StampRange::new(FIRST_TABLE, hasher.clone()),
            hashed_stamps: (stamps - u32::from(FIRST_HASHED)).into(),
            hasher,
        }
    }

    pub fn digest(&self, key: KeyRef<'_>) -> Digest {
        Digest(self.hasher.hash_one(key))
    }

    /// Returns the stamps and fingerprints to store in an entry.
    pub fn covering(&mut self, put: &Put<'_>) -> EntryScopes {
        let function = put.key.function;
        let mut stamps: Stamps =
            smallvec![self.pages.stamp(&function.page_id), self.functions.stamp(&function)];
        let (tables, rows) =
            if put.ignores_database { Default::default() } else { (put.tables, put.rows) };
        if tables.is_empty() && !put.ignores_database {
            stamps.push(ANY_TABLE);
        }
        for name in tables {
            let table = self.tables.stamp(name.as_str());
            let is_narrowed = rows.iter().any(|rows| rows.table == *name);
            stamps.push(if is_narrowed { rows_stamp(table) } else { table });
        }
        let mut fingerprints = FingerprintList::new();
        let mut list = |write: StampWrite| {
            stamps.push(write.stamp);
            fingerprints.push(write.fingerprint, write.window);
        };
        put.tags.iter().for_each(|tag| list(self.tag(tag)));
        let values_fit =
            rows.iter().map(|rows| rows.values.len()).sum::<usize>() <= MAX_ENTRY_VALUES;
        for rows in rows {
            let table = self.tables.stamp(rows.table.as_str());
            if values_fit && !rows.values.is_empty() {
                self.values(table, rows).for_each(&mut list);
            } else {
                list(self.time_alone(table, rows));
            }
        }
        EntryScopes { stamps, fingerprints: fingerprints.words }
    }

    /// Returns what an invalidation of these scopes writes, sorted and with no repeats. A key has
    /// no stamp.
    pub fn written_by(&mut self, scopes: &[Scope<'_>]) -> Vec<StampWrite> {
        let mut writes = Vec::new();
        let for_all = StampWrite::for_all;
        for &scope in scopes {
            match scope {
                Scope::Everything => writes.push(for_all(Stamp::EVERYTHING)),
                Scope::Database => writes.push(for_all(Stamp::DATABASE)),
                Scope::Page(id) => writes.push(for_all(self.pages.stamp(&id))),
                Scope::Function(function) => writes.push(for_all(self.functions.stamp(&function))),
                Scope::Table(name) => {
                    let table = self.tables.stamp(name);
                    writes.extend([ANY_TABLE, table, rows_stamp(table)].map(for_all));
                }
                Scope::Rows(rows) => {
                    let table = self.tables.stamp(rows.table.as_str());
                    writes.extend([
                        for_all(ANY_TABLE),
                        for_all(table),
                        self.time_alone(table, rows),
                    ]);
                    writes.extend(self.values(table, rows));
                    if rows.values.is_empty() && !rows.column.is_empty() {
                        let fingerprint = self.fingerprinter.column(table, &rows.column);
                        let (stamp, window) = (rows_stamp(table), rows.window);
                        writes.push(StampWrite { stamp, fingerprint, window });
                    }
                }
                Scope::Tag(name) => writes.push(self.tag(name)),
                Scope::Key(_) => {}
            }
        }
        writes.sort_unstable();
        writes.dedup_by(|later, earlier| {
            let merges = (later.stamp, later.fingerprint) == (earlier.stamp, earlier.fingerprint)
                && later.window.touches(earlier.window);
            if merges {
                earlier.window = earlier.window.hull(later.window);
            }
            merges
        });
        writes
    }

    /// The tables that have a stamp of their own.
    pub fn tables(&self) -> impl Iterator<Item = (&String, Stamp)> {
        self.tables.dedicated.iter().map(|(name, &stamp)| (name, stamp))
    }

    /// The stamp of a table, unless it shares that with others.
    pub fn dedicated_table_stamp(&mut self, name: &str) -> Option<Stamp> {
        Some(self.tables.stamp(name)).filter(|stamp| stamp.0 < FIRST_TABLE + DEDICATED_STAMPS)
    }

    /// Puts an entry's scopes together from their parts, as [`EntryScopes::tables`] and
    /// [`EntryScopes::listed`] return them.
    pub fn assemble(
        &mut self,
        function: Function,
        tables: impl Iterator<Item = (Stamp, bool)>,
        listed: impl Iterator<Item = (Fingerprint, Window)>,
    ) -> EntryScopes {
        let mut stamps: Stamps =
            smallvec![self.pages.stamp(&function.page_id), self.functions.stamp(&function)];
        stamps.extend(
            tables.map(|(table, is_narrowed)| if is_narrowed { rows_stamp(table) } else { table }),
        );
        let mut list = FingerprintList::new();
        for (fingerprint, window) in listed {
            stamps.push(self.hashed(fingerprint, window).stamp);
            list.push(fingerprint, window);
        }
        EntryScopes { stamps, fingerprints: list.words }
    }

    fn tag(&self, name: &str) -> StampWrite {
        self.hashed(self.fingerprinter.tag(name), Window::ALWAYS)
    }

    fn values(&self, table: Stamp, rows: &Rows) -> impl Iterator<Item = StampWrite> {
        let column = self.fingerprinter.column(table, &rows.column);
        let write =
            move |value: &String| self.hashed(self.fingerprinter.value(column, value), rows.window);
        rows.values.iter().map(write)
    }

    fn time_alone(&self, table: Stamp, rows: &Rows) -> StampWrite {
        self.hashed(self.fingerprinter.time_alone(table), rows.window)
    }

    fn hashed(&self, fingerprint: Fingerprint, window: Window) -> StampWrite {
        let stamp = FIRST_HASHED + (self.hasher.hash_one(fingerprint) % self.hashed_stamps) as u16;
        StampWrite { stamp: Stamp(stamp), fingerprint, window }
    }
}
