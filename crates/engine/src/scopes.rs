//! Assigns a stamp to each page, function, table and tag. A stamp is a word in the segment that
//! holds the tick of its scope's latest invalidation. The stamps are laid out in this order:
//!
//! ```text
//! | everything | the database | any table | pages | functions | tables | tags |
//! ```
//!
//! A name keeps its stamp for as long as the daemon runs. Two names that share a stamp are
//! invalidated together, so a collision invalidates too much but never too little.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::{BuildHasher, Hash},
};

use epg_cache_arena::{Function, InstanceId, KeyRef, Stamp};
use foldhash::quality::FixedState;
use smallvec::{SmallVec, smallvec};

/// This many pages, functions and tables each get a stamp of their own.
const DEDICATED_STAMPS: u16 = 1024;
/// Any further names of each kind are hashed to this many shared stamps.
const SHARED_STAMPS: u16 = 256;
const STAMPS_PER_KIND: u16 = DEDICATED_STAMPS + SHARED_STAMPS;
/// Covers the entries that name no table. Every invalidation of a table also writes this stamp.
pub const ANY_TABLE: Stamp = Stamp::FIRST_ASSIGNABLE;
const FIRST_PAGE: u16 = ANY_TABLE.0 + 1;
const FIRST_TABLE: u16 = FIRST_PAGE + 2 * STAMPS_PER_KIND;
const FIRST_TAG: u16 = FIRST_TABLE + STAMPS_PER_KIND;

pub type Stamps = SmallVec<[Stamp; 8]>;

/// How many stamps a segment of this size should have.
pub fn stamp_count(memory_bytes: usize) -> u16 {
    FIRST_TAG + (memory_bytes / 4096).clamp(4096, (u16::MAX - FIRST_TAG).into()) as u16
}

/// Whether this is the stamp of a named table.
pub fn is_table(stamp: Stamp) -> bool {
    (FIRST_TABLE..FIRST_TAG).contains(&stamp.0)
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
    Tag(&'a str),
    Key(KeyRef<'a>),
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
    pages: StampRange<u32>,
    functions: StampRange<Function>,
    tables: StampRange<String>,
    tag_stamps: u64,
}

impl Scopes {
    pub fn new(instance: InstanceId, stamps: u32) -> Self {
        let hasher = FixedState::with_seed((instance.0 >> 64) as u64);
        Self {
            pages: StampRange::new(FIRST_PAGE, hasher.clone()),
            functions: StampRange::new(FIRST_PAGE + STAMPS_PER_KIND, hasher.clone()),
            tables: StampRange::new(FIRST_TABLE, hasher.clone()),
            tag_stamps: (stamps - u32::from(FIRST_TAG)).into(),
            hasher,
        }
    }

    pub fn digest(&self, key: KeyRef<'_>) -> Digest {
        Digest(self.hasher.hash_one(key))
    }

    /// Returns the stamps to store in an entry. `tables` is `None` if the entry ignores the
    /// database.
    pub fn covering(
        &mut self,
        function: Function,
        tables: Option<&[String]>,
        tags: &[String],
    ) -> Stamps {
        let mut stamps: Stamps =
            smallvec![self.pages.stamp(&function.page_id), self.functions.stamp(&function)];
        match tables {
            None => {}
            Some([]) => stamps.push(ANY_TABLE),
            Some(names) => stamps.extend(names.iter().map(|name| self.tables.stamp(name.as_str()))),
        }
        stamps.extend(tags.iter().map(|tag| self.tag(tag)));
        stamps
    }

    /// Returns the stamps that an invalidation of this scope writes. There are none for a key.
    pub fn written_by(&mut self, scope: Scope<'_>) -> impl Iterator<Item = Stamp> + use<> {
        let stamp = match scope {
            Scope::Everything => Some(Stamp::EVERYTHING),
            Scope::Database => Some(Stamp::DATABASE),
            Scope::Page(id) => Some(self.pages.stamp(&id)),
            Scope::Function(function) => Some(self.functions.stamp(&function)),
            Scope::Table(name) => Some(self.tables.stamp(name)),
            Scope::Tag(name) => Some(self.tag(name)),
            Scope::Key(_) => None,
        };
        stamp.into_iter().chain(matches!(scope, Scope::Table(_)).then_some(ANY_TABLE))
    }

    /// The tables that have a stamp of their own.
    pub fn tables(&self) -> impl Iterator<Item = (&String, Stamp)> {
        self.tables.dedicated.iter().map(|(name, &stamp)| (name, stamp))
    }

    fn tag(&self, name: &str) -> Stamp {
        Stamp(FIRST_TAG + (self.hasher.hash_one(name) % self.tag_stamps) as u16)
    }
}
