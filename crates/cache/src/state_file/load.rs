//! The thread that restores the entries of a state file while the daemon serves.

use std::{
    fs::File,
    io::{self, BufReader},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Instant,
};

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_engine::{Restore, RestoreOutcome, SLICE_BYTES, SavedEntry};

use super::{format::Reader, warn_of_cold_start};
use crate::LocalCache;

/// A handle to the thread. Dropping it stops the thread and waits for it.
pub struct Loader {
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Counts {
    restored: u64,
    stale: u64,
    without_room: u64,
}

impl Loader {
    pub(super) fn start(
        path: PathBuf,
        mut reader: Reader<BufReader<File>>,
        cache: Arc<LocalCache>,
        max_value_bytes: usize,
    ) -> io::Result<Self> {
        let is_stopping = Arc::new(AtomicBool::new(false));
        let flag = is_stopping.clone();
        let thread = thread::Builder::new().name("state file".into()).spawn(move || {
            let (started, should_continue) = (Instant::now(), || !flag.load(Relaxed));
            let loaded = load(&mut reader, &cache, max_value_bytes, should_continue);
            cache.with_engine(|engine| engine.end_restore());
            match loaded {
                Ok(Counts { restored, stale, without_room }) => tracing::info!(
                    "restored {restored} entries from {} in {:.2?}; {stale} were stale, and \
                     {without_room} did not fit",
                    path.display(),
                    started.elapsed()
                ),
                Err(error) => warn_of_cold_start(&path, &error),
            }
        })?;
        Ok(Self { is_stopping, thread: Some(thread) })
    }
}

impl Drop for Loader {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        // If the thread panicked, the panic has already been printed.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn load(
    reader: &mut Reader<BufReader<File>>,
    cache: &LocalCache,
    max_value_bytes: usize,
    should_continue: impl Fn() -> bool,
) -> io::Result<Counts> {
    reader.verify(&should_continue)?;
    let (mut entry, mut counts) = (SavedEntry::default(), Counts::default());
    while should_continue() && reader.read_entry(&mut entry, SystemClock.unix_ms())? {
        let fits = entry.value.len() <= max_value_bytes;
        let outcome = if fits { restore(cache, &entry) } else { RestoreOutcome::NoRoom };
        match outcome {
            RestoreOutcome::Restored => counts.restored += 1,
            RestoreOutcome::Stale => counts.stale += 1,
            RestoreOutcome::NoRoom => counts.without_room += 1,
        }
    }
    Ok(counts)
}

fn restore(cache: &LocalCache, entry: &SavedEntry) -> RestoreOutcome {
    let _guard = (entry.value.len() > SLICE_BYTES).then(|| cache.large_put.lock());
    let mut restore = Restore::new(entry);
    loop {
        if let Some(outcome) =
            cache.with_engine_for_slice(|engine| engine.advance_restore(&mut restore))
        {
            return outcome;
        }
    }
}
