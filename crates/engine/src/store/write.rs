//! Writes a value into a block and publishes it. Whether it may be stored is decided elsewhere.
//!
//! Readers see a key's old value or its new one, and never find the key missing in between. The
//! exception is a [`SlicedWrite`] that is allowed to remove the old value to make room.

use epg_cache_arena::{Clock, NewEntry, Offset};

use super::{
    Store,
    heap::Block,
    reclaim::{Progress, SpaceReclaimer},
};
use crate::{
    SLICE_BYTES, SLICE_WORDS,
    eviction::{Rank, RemovalReason},
    retention::Retention,
    sizing::LoadInfo,
};

/// A write that is done in one go may take this much work to make room.
const AT_ONCE_WORDS: u64 = 2 * SLICE_WORDS;

/// Everything that one put stores.
pub struct NewValue<'a> {
    pub entry: NewEntry<'a>,
    pub bytes: &'a [u8],
    pub load_info: LoadInfo,
    /// Set if the value comes from the state file.
    pub saved_rank: Option<Rank>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteProgress {
    Published,
    /// The value does not fit, even with every entry evicted.
    NoRoom,
    /// The write needs more slices of work.
    Unfinished,
}

/// A write that is done in slices: first it makes room, and then it copies the value.
pub struct SlicedWrite {
    reclaimer: SpaceReclaimer,
    /// The pinned block that receives the value, once there is room.
    block: Option<Block>,
    copied_bytes: usize,
    /// Whether the key's old value must be the last entry to be evicted for this write.
    keeps_old_value: bool,
}

impl SlicedWrite {
    pub fn new(value: &NewValue<'_>, keeps_old_value: bool) -> Self {
        let reclaimer = SpaceReclaimer::new(value.entry.words());
        Self { reclaimer, block: None, copied_bytes: 0, keeps_old_value }
    }
}

impl<C: Clock> Store<C> {
    /// Writes a small value in one go. If making room takes too long, it returns
    /// [`WriteProgress::Unfinished`] and holds no space, and the caller starts a [`SlicedWrite`].
    pub fn write_at_once(&mut self, value: &NewValue<'_>) -> WriteProgress {
        let words = value.entry.words();
        let mut old = self.find(value.entry.key).map(|entry| entry.offset());
        if let Some(at) = old {
            if self.heap.block(at).words >= words {
                self.overwrite(at, value);
                return WriteProgress::Published;
            } else if let entry = self.writer().entry(at)
                && self.stale_reason(&entry).is_some()
                && !Retention::of(&entry).is_some_and(|retention| retention.has_grace())
            {
                self.remove(at, RemovalReason::Replaced);
                old = None;
            } else {
                self.order.defer_eviction(&mut self.heap, at);
            }
        }
        let mut reclaimer = SpaceReclaimer::new(words);
        match reclaimer.advance(self, AT_ONCE_WORDS) {
            Progress::Ready(block) => {
                self.write_whole(block, value);
                match old {
                    Some(_) => self.replace(block, value),
                    None => self.insert(block, value),
                }
                WriteProgress::Published
            }
            Progress::Impossible => WriteProgress::NoRoom,
            Progress::Paused => {
                reclaimer.release(self);
                WriteProgress::Unfinished
            }
        }
    }

    /// Does one slice of a write.
    pub fn advance_write(
        &mut self,
        write: &mut SlicedWrite,
        value: &NewValue<'_>,
    ) -> WriteProgress {
        match write.block {
            None => self.reclaim_slice(write, value),
            Some(block) => self.copy_slice(write, block, value),
        }
    }

    /// Frees the space that an unfinished write holds.
    pub fn abandon_write(&mut self, write: &mut SlicedWrite) {
        write.reclaimer.release(self);
        if let Some(block) = write.block.take() {
            self.heap.free(block);
        }
    }

    fn reclaim_slice(&mut self, write: &mut SlicedWrite, value: &NewValue<'_>) -> WriteProgress {
        let key = value.entry.key;
        if write.keeps_old_value {
            if let Some(old) = self.find(key).map(|entry| entry.offset()) {
                self.order.defer_eviction(&mut self.heap, old);
            }
        } else if self.heap.free_words() < value.entry.words() {
            // The old value stays readable only if no other entry has to be evicted for that.
            self.discard(key);
        }
        match write.reclaimer.advance(self, SLICE_WORDS) {
            Progress::Ready(block) => {
                self.writer_mut().write_header(block.at, &value.entry);
                write.block = Some(block);
                WriteProgress::Unfinished
            }
            Progress::Paused => WriteProgress::Unfinished,
            Progress::Impossible => WriteProgress::NoRoom,
        }
    }

    fn copy_slice(
        &mut self,
        write: &mut SlicedWrite,
        block: Block,
        value: &NewValue<'_>,
    ) -> WriteProgress {
        let start = write.copied_bytes;
        let end = value.bytes.len().min(start + SLICE_BYTES);
        self.writer_mut().write_value(block.at, start, &value.bytes[start..end]);
        write.copied_bytes = end;
        if end < value.bytes.len() {
            return WriteProgress::Unfinished;
        }
        self.replace(block, value);
        WriteProgress::Published
    }

    /// Reuses the old value's space. The bucket is busy meanwhile, so readers wait and do not miss.
    fn overwrite(&mut self, old: Offset, value: &NewValue<'_>) {
        let (bucket, words) = (self.writer().bucket_of(old), value.entry.words());
        self.writer_mut().set_busy(bucket, true);
        let hole = self.remove(old, RemovalReason::Replaced);
        let block = self.heap.allocate(words).unwrap_or_else(|| self.heap.cut_from(hole, words));
        self.write_whole(block, value);
        self.insert(block, value);
        self.writer_mut().set_busy(bucket, false);
    }

    /// Publishes a finished entry in place of any old one, which readers see as one change.
    fn replace(&mut self, block: Block, value: &NewValue<'_>) {
        let bucket = self.writer().bucket_of(block.at);
        self.writer_mut().set_busy(bucket, true);
        self.discard(value.entry.key);
        self.insert(block, value);
        self.writer_mut().set_busy(bucket, false);
    }

    fn write_whole(&mut self, block: Block, value: &NewValue<'_>) {
        self.writer_mut().write_header(block.at, &value.entry);
        self.writer_mut().write_value(block.at, 0, value.bytes);
    }
}
