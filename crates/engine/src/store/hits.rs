//! Applies hits to the eviction order, and to the models behind the miss-ratio curve.

use epg_cache_arena::{Clock, Entry, Function, Hint, HintCollector, Hits, Writer};
use smallvec::SmallVec;

use super::Store;

/// Hints are applied in groups of this size, whose waits for memory overlap.
const HINT_GROUP: usize = 16;

impl<C: Clock> Store<C> {
    pub fn count_hit(&mut self, function: Function, hint: Hint) {
        self.apply_hint(hint, Hits::One);
        self.usage_table.count(function, |usage| usage.hits += 1);
    }

    /// Applies all hits so far to the eviction order. A hint holds an entry's offset, so this must
    /// come before any entry is moved.
    pub fn apply_hints<'a>(&mut self, collectors: impl Iterator<Item = &'a mut HintCollector>) {
        self.sizing.begin_drain();
        let mut group = SmallVec::<[_; HINT_GROUP]>::new();
        for collector in collectors {
            collector.drain(|hint, hits| {
                group.push((hint, hits));
                if group.len() == HINT_GROUP {
                    self.apply_hint_group(&group);
                    group.clear();
                }
            });
        }
        self.apply_hint_group(&group);
    }

    fn apply_hint_group(&mut self, hints: &[(Hint, Hits)]) {
        self.prefetch_for_hints(hints.iter().map(|&(hint, _)| hint));
        hints.iter().for_each(|&(hint, hits)| self.apply_hint(hint, hits));
    }

    fn apply_hint(&mut self, hint: Hint, hits: Hits) {
        let (sizing, writer, staleness) = self.sizing_with_entries();
        if let Some(entry) = hinted_entry(writer, hint) {
            // The miss-ratio curve needs an unbiased sample of the hits. Hints from a ring that has
            // overflowed have lost their repeats, so they would bias it.
            if hits == Hits::One {
                sizing.note_hit(&entry, &staleness);
            }
            self.order.hit(&mut self.heap, hint.offset);
        }
    }

    /// Prefetches what applying these hints will touch.
    fn prefetch_for_hints(&self, hints: impl Iterator<Item = Hint> + Clone) {
        for hint in hints.clone() {
            self.writer().prefetch_bucket(self.segment().geometry().bucket_of(hint.hash));
            self.writer().prefetch(Some(hint.offset));
        }
        let confirmed = hints.filter(|&hint| hinted_entry(self.writer(), hint).is_some());
        confirmed.for_each(|hint| self.prefetch_neighbours(hint.offset));
    }
}

/// Any reader can write any hint, so one is followed only if the index confirms it.
fn hinted_entry(writer: &Writer, hint: Hint) -> Option<Entry<'_>> {
    let mut chain = writer.chain(writer.segment().geometry().bucket_of(hint.hash));
    chain.find(|entry| entry.offset() == hint.offset && entry.hash() == hint.hash)
}
