//! When a key, or everything, was last dropped, and by whom. Only puts look here: a dropped key's
//! entry is removed at once, and readers have a stamp for everything.
//!
//! Keys share a fixed number of slots, so a collision refuses a put that could have been stored.

use epg_cache_arena::Tick;

use super::{Owner, scopes::Digest};

const KEY_SLOTS: usize = 1 << 16;
const NOBODY: u64 = 0;

pub fn slot(digest: Digest) -> usize {
    digest.0 as usize % KEY_SLOTS
}

/// The latest drop's author and tick, and the tick of the latest by anybody else. As a plain array
/// it starts in zeroed pages, which take no memory until they are written.
type History = [u64; 3];

fn note(history: &mut History, tick: Tick, author: Option<Owner>) {
    let ([last_author, latest, by_others], author) = (*history, author.map_or(NOBODY, |it| it.0));
    *history = [author, tick.0, if author == last_author { by_others } else { latest }];
}

fn latest(&[last_author, latest, by_others]: &History, excepted: Option<Owner>) -> Tick {
    Tick(if excepted == Some(Owner(last_author)) { by_others } else { latest })
}

pub struct Drops {
    everything: History,
    keys: Vec<History>,
    /// The latest in `keys`, which spares most puts a wait for memory.
    last_key_drop: Tick,
}

impl Default for Drops {
    fn default() -> Self {
        Self { everything: [0; _], keys: vec![[0; _]; KEY_SLOTS], last_key_drop: Tick::default() }
    }
}

impl Drops {
    pub fn note_everything(&mut self, tick: Tick, author: Option<Owner>) {
        note(&mut self.everything, tick, author);
    }

    pub fn note_key(&mut self, digest: Digest, tick: Tick, author: Option<Owner>) {
        note(&mut self.keys[slot(digest)], tick, author);
        self.last_key_drop = tick;
    }

    /// Whether anybody but `excepted` has dropped this key, or everything, after the tick.
    pub fn hit_after(&self, digest: Digest, tick: Tick, excepted: Option<Owner>) -> bool {
        latest(&self.everything, excepted) > tick
            || (self.last_key_drop > tick && latest(&self.keys[slot(digest)], excepted) > tick)
    }
}
