//! When a key was last deleted or overwritten, and by whom. Only puts look here: a deleted key's
//! entry is removed at once, and readers have a stamp for everything.
//!
//! Keys are kept in set-associative tables of a fixed size. A full set folds its oldest key into a
//! summary, which then answers for all keys of the set. So a put is refused needlessly only if
//! more keys than a set holds have changed in its own set since its ticket.

use epg_cache_arena::Tick;

use super::{Owner, WriterGroup, scopes::Digest};

const SETS: usize = 1 << 14;
const WAYS: usize = 4;
const NOBODY: u64 = 0;

/// The latest change and its author, and the latest by anybody else.
#[derive(Clone, Copy, Default)]
struct History {
    author: u64,
    latest: u64,
    latest_by_others: u64,
}

impl History {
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

/// A digest and its [`History`]. Plain arrays start in zeroed pages, which take no memory until
/// they are written.
type Slot = [u64; 4];

fn history(&[_, author, latest, latest_by_others]: &Slot) -> History {
    History { author, latest, latest_by_others }
}

fn slot(digest: Digest, History { author, latest, latest_by_others }: History) -> Slot {
    [digest.0, author, latest, latest_by_others]
}

struct KeyTable {
    /// For each set: its summary, and then its keys.
    slots: Vec<Slot>,
    /// The latest change in any set, which spares most puts a wait for memory.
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
        let own_or_oldest = |way: &&mut Slot| (way[0] != digest.0, history(way).latest);
        let way = ways.iter_mut().min_by_key(own_or_oldest).expect("a set has ways");
        if way[0] != digest.0 {
            *summary = slot(Digest(0), history(summary).merge(history(way)));
            *way = [0; _];
        }
        *way = slot(digest, history(way).merge(History::of(tick, author)));
    }

    fn changed_after(&self, digest: Digest, tick: Tick, excepted: Option<Owner>) -> Change {
        if self.latest <= tick {
            return Change::None;
        }
        let [summary, ways @ ..] =
            &self.slots.as_chunks::<{ 1 + WAYS }>().0[digest.0 as usize % SETS];
        let is_later = |slot: &Slot| history(slot).latest_except(excepted) > tick;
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
    /// Its set has overflowed.
    Possible,
    Certain,
}

pub struct Drops {
    flushes: History,
    deletes: KeyTable,
    /// Puts without a ticket. They are kept apart, so that a flood of them cannot crowd out deletes.
    writes: KeyTable,
}

impl Default for Drops {
    fn default() -> Self {
        Self { flushes: History::default(), deletes: KeyTable::new(), writes: KeyTable::new() }
    }
}

impl Drops {
    pub fn note_flush(&mut self, tick: Tick, author: Option<Owner>) {
        self.flushes = self.flushes.merge(History::of(tick, author));
    }

    pub fn note_delete(&mut self, digest: Digest, tick: Tick, author: Option<Owner>) {
        self.deletes.note(digest, tick, author);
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
    fn a_set_that_overflows_forgets_no_delete_and_blames_no_key_for_an_earlier_one() {
        let (mut drops, author) = (Drops::default(), Some(Owner(7)));
        let in_one_set = |number: u64| Digest(number * SETS as u64 + 1);
        for number in 1..=20 {
            drops.note_delete(in_one_set(number), Tick(number), author.filter(|_| number > 2));
            for earlier in 1..=number {
                assert!(drops.deleted_after(in_one_set(earlier), Tick(earlier - 1), None));
            }
            let within_ways = Tick(number.saturating_sub(WAYS as u64));
            assert!(!drops.deleted_after(in_one_set(99), within_ways, None));
        }
        assert!(drops.deleted_after(in_one_set(2), Tick(1), author));
        assert!(!drops.deleted_after(in_one_set(3), Tick(2), author));
    }
}
