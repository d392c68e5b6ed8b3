//! Remembers when each key was last deleted or overwritten, and by whom, so that a put whose value
//! was read before that can be refused. Only puts need this. Readers do not, because a deleted
//! key's entry is removed at once, and a flush writes a stamp that they check.
//!
//! Keys are kept in set-associative tables of a fixed size. When a set is full, its oldest key is
//! merged into the set's summary, and a change in the summary counts as a possible change of every
//! key in that set. So no change is ever forgotten. A put is refused needlessly only if, since its
//! ticket, more keys have changed in its set than the set can hold.

use epg_cache_arena::{Tick, prefetch_value};

use super::{Owner, WriterGroup, scopes::Digest};

const SETS: usize = 1 << 14;
const WAYS: usize = 4;
const NOBODY: u64 = 0;

/// The tick and author of the latest change, and the tick of the latest change by anybody else.
/// That is enough to find the latest change while ignoring any one author.
#[derive(Clone, Copy, Default)]
struct LatestChanges {
    author: u64,
    latest: u64,
    latest_by_others: u64,
}

impl LatestChanges {
    fn of(tick: Tick, author: Option<Owner>) -> Self {
        Self { author: author.map_or(NOBODY, |owner| owner.0), latest: tick.0, latest_by_others: 0 }
    }

    fn merge(self, other: Self) -> Self {
        let (newer, older) = if self.latest > other.latest { (self, other) } else { (other, self) };
        let by_others = older.latest_except(Some(Owner(newer.author))).0;
        Self { latest_by_others: newer.latest_by_others.max(by_others), ..newer }
    }

    fn latest_except(self, author: Option<Owner>) -> Tick {
        Tick(if author == Some(Owner(self.author)) { self.latest_by_others } else { self.latest })
    }
}

/// A key's digest and its [`LatestChanges`]. This is a plain array so that the table starts as
/// zeroed memory pages, which take no physical memory until they are written.
type Slot = [u64; 4];

fn changes_in(&[_, author, latest, latest_by_others]: &Slot) -> LatestChanges {
    LatestChanges { author, latest, latest_by_others }
}

fn slot(digest: Digest, LatestChanges { author, latest, latest_by_others }: LatestChanges) -> Slot {
    [digest.0, author, latest, latest_by_others]
}

struct KeyTable {
    /// Each set is one slot for its summary, followed by `WAYS` slots for keys.
    slots: Vec<Slot>,
    /// The latest change in any set. Checking it first saves most puts a CPU cache miss.
    latest: Tick,
}

impl KeyTable {
    fn new() -> Self {
        Self { slots: vec![[0; _]; SETS * (1 + WAYS)], latest: Tick::default() }
    }

    fn note(&mut self, digest: Digest, tick: Tick, author: Option<Owner>) {
        self.latest = tick;
        let set = &mut self.slots.as_chunks_mut::<{ 1 + WAYS }>().0[digest.0 as usize % SETS];
        let [summary, ways @ ..] = set;
        let same_key_or_oldest = |way: &&mut Slot| (way[0] != digest.0, changes_in(way).latest);
        let way = ways.iter_mut().min_by_key(same_key_or_oldest).expect("a set has ways");
        if way[0] != digest.0 {
            *summary = slot(Digest(0), changes_in(summary).merge(changes_in(way)));
            *way = [0; _];
        }
        *way = slot(digest, changes_in(way).merge(LatestChanges::of(tick, author)));
    }

    fn set(&self, digest: Digest) -> &[Slot; 1 + WAYS] {
        &self.slots.as_chunks().0[digest.0 as usize % SETS]
    }

    fn changed_after(&self, digest: Digest, tick: Tick, excepted: Option<Owner>) -> Change {
        if self.latest <= tick {
            return Change::None;
        }
        let [summary, ways @ ..] = self.set(digest);
        let is_later = |slot: &Slot| changes_in(slot).latest_except(excepted) > tick;
        if ways.iter().any(|way| way[0] == digest.0 && is_later(way)) {
            Change::Certain
        } else if is_later(summary) {
            Change::Possible
        } else {
            Change::None
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    None,
    /// The key's set has overflowed, so the change may have been to another key.
    Possible,
    Certain,
}

pub struct KeyHistory {
    flushes: LatestChanges,
    deletes: KeyTable,
    /// Puts without a ticket. They have their own table, so that a flood of them cannot push the
    /// deletes out.
    writes: KeyTable,
}

impl Default for KeyHistory {
    fn default() -> Self {
        Self {
            flushes: LatestChanges::default(),
            deletes: KeyTable::new(),
            writes: KeyTable::new(),
        }
    }
}

impl KeyHistory {
    pub fn note_flush(&mut self, tick: Tick, author: Option<Owner>) {
        self.flushes = self.flushes.merge(LatestChanges::of(tick, author));
    }

    pub fn note_delete(&mut self, digest: Digest, tick: Tick, author: Option<Owner>) {
        self.deletes.note(digest, tick, author);
    }

    pub fn prefetch_for_write(&self, digest: Digest) {
        prefetch_value(self.writes.set(digest));
    }

    pub fn note_write(&mut self, digest: Digest, tick: Tick, group: Option<WriterGroup>) {
        self.writes.note(digest, tick, group.map(as_author));
    }

    /// Whether anybody but `excepted` has deleted this key, or flushed the cache, after the tick.
    pub fn deleted_after(&self, digest: Digest, tick: Tick, excepted: Option<Owner>) -> bool {
        self.flushes.latest_except(excepted) > tick
            || self.deletes.changed_after(digest, tick, excepted) != Change::None
    }

    /// Whether anybody outside this group has put the key without a ticket after the tick.
    pub fn written_after(&self, digest: Digest, tick: Tick, group: Option<WriterGroup>) -> Change {
        self.writes.changed_after(digest, tick, group.map(as_author))
    }
}

/// In the table of writes, a whole group counts as one author.
fn as_author(group: WriterGroup) -> Owner {
    Owner(group.0.get())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overflowing_set_keeps_every_delete_and_reports_none_from_before_the_tick() {
        let (mut key_history, author) = (KeyHistory::default(), Some(Owner(7)));
        let in_one_set = |number: u64| Digest(number * SETS as u64 + 1);
        for number in 1..=20 {
            key_history.note_delete(
                in_one_set(number),
                Tick(number),
                author.filter(|_| number > 2),
            );
            for earlier in 1..=number {
                assert!(key_history.deleted_after(in_one_set(earlier), Tick(earlier - 1), None));
            }
            let within_ways = Tick(number.saturating_sub(WAYS as u64));
            assert!(!key_history.deleted_after(in_one_set(99), within_ways, None));
        }
        assert!(key_history.deleted_after(in_one_set(2), Tick(1), author));
        assert!(!key_history.deleted_after(in_one_set(3), Tick(2), author));
    }
}
