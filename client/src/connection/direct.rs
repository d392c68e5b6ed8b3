//! Reads from the daemon's shared memory.
//!
//! Each thread keeps a reference to the mapping that it used last, so a hit changes no reference
//! count. An idle thread can thus keep an old daemon's mapping, whose memory that daemon has freed.

use std::{
    cell::RefCell,
    mem,
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use epg_cache_arena::{
    BatchClock, Clock, InstanceId, PREFETCHED_KEYS, Prefetch, Read, Sink, Stripe, SystemClock,
    fork_generation,
    shm::{self, AttachError, Attached},
};
use epg_cache_proto::AttachResponse;

use crate::{Key, Ticket, values::BatchValues};

/// The id that no mapping has.
const DETACHED: u64 = 0;

thread_local! {
    static LAST_READER: RefCell<Option<Reader>> = const { RefCell::new(None) };
}

/// The result of a read from shared memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DirectRead {
    Hit,
    /// The key is not cached.
    Miss,
    /// Shared memory gave no answer, so the daemon must be asked.
    Unknown,
}

impl From<Read> for DirectRead {
    #[inline]
    fn from(read: Read) -> Self {
        match read {
            Read::Hit(_) => Self::Hit,
            Read::Miss => Self::Miss,
            Read::TooLarge(_) | Read::Contended | Read::PerhapsInvalidated => Self::Unknown,
        }
    }
}

/// A client's mapping of its daemon's segments, if it has one.
#[derive(Default)]
pub struct Direct {
    mapping: ArcSwapOption<Mapping>,
    mapping_id: AtomicU64,
}

struct Mapping {
    attached: Attached,
    /// Unique in this process, and in those that are forked from it later.
    id: u64,
    /// The daemon's instance id, and this process's fork generation. A thread keeps its stripe for as
    /// long as these stay the same.
    identity: (InstanceId, u64),
}

impl Direct {
    pub fn attach(&self, daemon: &AttachResponse) -> Result<(), AttachError> {
        static LAST_ID: AtomicU64 = AtomicU64::new(DETACHED);
        let attached =
            shm::attach(&daemon.segment_name, daemon.layout_version, &daemon.instance_id)?;
        let id = LAST_ID.fetch_add(1, Relaxed) + 1;
        let identity = (attached.segment.instance(), fork_generation());
        self.mapping.store(Some(Arc::new(Mapping { attached, id, identity })));
        self.mapping_id.store(id, Release);
        Ok(())
    }

    pub fn detach(&self) {
        self.mapping_id.store(DETACHED, Release);
        self.mapping.store(None);
    }

    /// Drops this thread's reference to the mapping that it used last.
    pub fn release_in_this_thread() {
        let _ = LAST_READER.try_with(|last| last.try_borrow_mut().map(|mut last| last.take()));
    }

    /// Restores the hint segment if its file has been truncated. Returns false if there is no mapping.
    pub fn repair(&self) -> bool {
        // A failure is harmless: this reader's hits go uncounted until a later repair succeeds.
        self.mapping.load().as_ref().map(|mapping| mapping.attached.hint_file.repair()).is_some()
    }

    /// Runs `read` with this thread's reader. Returns `None` if there is no mapping.
    #[inline]
    pub fn with_reader<R>(&self, mut read: impl FnMut(&Reader) -> R) -> Option<R> {
        let id = self.mapping_id.load(Acquire);
        let with_last = LAST_READER.try_with(|last| {
            let last = last.try_borrow().ok()?;
            last.as_ref().filter(|reader| reader.mapping.id == id).map(&mut read)
        });
        with_last.ok().flatten().or_else(|| self.with_new_reader(&mut read))
    }

    #[cold]
    #[inline(never)]
    fn with_new_reader<R>(&self, read: &mut dyn FnMut(&Reader) -> R) -> Option<R> {
        let last = LAST_READER.try_with(|last| last.try_borrow_mut().ok()?.take()).ok().flatten();
        let mapping = self.mapping.load_full()?;
        let stripe = match last {
            Some(last) if last.mapping.identity == mapping.identity => last.stripe,
            _ => mapping.attached.hints.take_stripe(),
        };
        let reader = Reader { mapping, stripe };
        let result = read(&reader);
        let _ =
            LAST_READER.try_with(|last| last.try_borrow_mut().map(|mut last| last.replace(reader)));
        Some(result)
    }
}

/// One thread's access to a mapping.
pub struct Reader {
    mapping: Arc<Mapping>,
    stripe: Stripe,
}

impl Reader {
    /// Copies the value on a hit, and counts the hit. A miss is not counted, because the daemon
    /// counts it if it is asked next. Otherwise, call [`Self::count_miss`].
    #[inline]
    pub fn read(&self, key: &Key, max_bytes: usize, value: &mut impl Sink) -> DirectRead {
        let (key, Attached { segment, hints, .. }) = (key.hashed(), &self.mapping.attached);
        let read = segment.read(key, &SystemClock, max_bytes, value);
        if let Read::Hit(hint) = read {
            hints.hit(self.stripe, key.key.function, hint);
        }
        read.into()
    }

    /// Like [`Self::read`] for many keys. Returns the index and the result of each key that did not hit.
    #[inline]
    pub fn read_batch(
        &self,
        keys: &[Key],
        values: &mut impl BatchValues,
    ) -> Vec<(usize, DirectRead)> {
        let (Attached { segment, hints, .. }, mut others) = (&self.mapping.attached, Vec::new());
        let clock = BatchClock::new(segment.alive_until());
        for (number, group) in keys.chunks(PREFETCHED_KEYS).enumerate() {
            let (prefetch, mut hits) = (Prefetch::new(segment, group.iter().map(Key::hashed)), 0);
            for (position, key) in group.iter().enumerate() {
                let (index, function) = (number * PREFETCHED_KEYS + position, key.function());
                prefetch.before_read(position);
                values.fill(index, |value| {
                    let read = segment.read(key.hashed(), &clock, usize::MAX, value);
                    let Read::Hit(hint) = read else {
                        others.push((index, read.into()));
                        return false;
                    };
                    hints.add_hint(self.stripe, hint);
                    hits += 1;
                    true
                });
                // The hits of neighbouring keys with one function are counted together.
                if hits > 0
                    && group.get(position + 1).is_none_or(|next| next.function() != function)
                {
                    hints.count_hits(self.stripe, function, mem::take(&mut hits));
                }
            }
        }
        others
    }

    pub fn count_miss(&self, key: &Key) {
        self.mapping.attached.hints.miss(self.stripe, key.function());
    }

    /// Whether the daemon has renewed its liveness deadline within the last second.
    pub fn is_alive(&self) -> bool {
        SystemClock.now() < self.mapping.attached.segment.alive_until()
    }

    pub fn ticket(&self) -> Ticket {
        let ticket = self.mapping.attached.segment.ticket(SystemClock.now());
        Ticket(Some(Bytes::copy_from_slice(&ticket.encode())))
    }
}
