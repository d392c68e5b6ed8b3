//! The disk tier. Any failure here costs only another fetch from the origin, and never serves a
//! wrong byte.
//!
//! | module | job |
//! |---|---|
//! | `quotas` | decides how much of each title the disk may hold |
//! | `index` | tracks which chunks the disk holds |
//! | `recovery` | rebuilds the index after a restart |
//! | `writer` | the one thread that changes the folder |
//! | `folder`, `records` | the on-disk format: the files, and the JSON in them |

mod folder;
mod index;
mod quotas;
mod records;
mod recovery;
mod writer;

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use epg_cache_arena::{Clock, SystemClock};
use epg_cache_net::Warnings;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task};

pub use self::{folder::FolderError, quotas::SpaceNeeded};
use self::{
    folder::{Folder, MAX_COUNTS_BYTES, Name},
    index::{Index, Job},
    quotas::Quotas,
    records::CountsRecord,
};
use super::{file::File, metrics::Counter, policy::TitleId};

/// The disk's size divided by this is reserved for the `counts` file and the new copy that replaces
/// it.
const COUNTS_DIVISOR: u64 = 100;
/// Space reserved for the folder's own entries, and for the new copy of a head that is being
/// replaced.
const RESERVE_BYTES: u64 = 64 << 10;
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

pub struct Settings<'a> {
    pub folder: &'a Path,
    pub bytes: u64,
    pub period: Duration,
    pub origin: &'a str,
    /// The bytes per second to assume for a title that does not state its bitrate.
    pub default_rate: f64,
}

struct Shared {
    folder: Folder,
    index: Mutex<Index>,
    errors: Counter,
    warnings: Arc<Warnings>,
}

impl Shared {
    fn report_error(&self, problem: String) {
        self.errors.add(1);
        self.warnings.warn(problem);
    }
}

pub struct Disk {
    shared: Arc<Shared>,
    pub capacity_bytes: u64,
    period: Duration,
    period_began_unix_ms: AtomicU64,
    /// The time of the oldest viewing that has not been saved yet.
    unsaved_since: Mutex<Option<Instant>>,
}

/// An opened disk, with the files and the measured bandwidth that were saved before the restart.
pub struct OpenedDisk {
    pub disk: Disk,
    pub files: Vec<Arc<File>>,
    pub bandwidth: Option<f64>,
}

impl Disk {
    pub fn open(
        settings: &Settings<'_>,
        errors: Counter,
        warnings: Arc<Warnings>,
    ) -> Result<OpenedDisk, FolderError> {
        let folder = Folder::open(settings.folder)?;
        let saved =
            folder.read(Name::Counts).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let fresh =
            CountsRecord { period_began_unix_ms: SystemClock.unix_ms(), ..CountsRecord::default() };
        let CountsRecord { period_began_unix_ms, bandwidth, viewings, wholes } =
            saved.unwrap_or(fresh);
        let limit_bytes = settings.bytes - settings.bytes / COUNTS_DIVISOR - RESERVE_BYTES;
        let (jobs, queue) = crossbeam::channel::unbounded();
        let mut index = Index::new(
            Quotas::new(limit_bytes, viewings),
            limit_bytes,
            settings.origin.into(),
            jobs,
        );
        let files = recovery::recover(&folder, &mut index, settings, bandwidth, &wholes)?;
        let shared = Arc::new(Shared { folder, index: Mutex::new(index), errors, warnings });
        let writer_shared = shared.clone();
        thread::Builder::new()
            .name("disk".into())
            .spawn(move || writer::run(&writer_shared, &queue))?;
        let disk = Self {
            shared,
            capacity_bytes: settings.bytes,
            period: settings.period,
            period_began_unix_ms: period_began_unix_ms.into(),
            unsaved_since: Mutex::default(),
        };
        Ok(OpenedDisk { disk, files, bandwidth })
    }

    /// The bytes in use, and the numbers of whole titles and of openings that have a quota.
    pub fn usage(&self) -> (u64, [usize; 2]) {
        let index = self.shared.index.lock();
        (index.used_bytes, index.quotas.title_counts())
    }

    pub fn has_room(&self) -> bool {
        self.shared.index.lock().has_room()
    }

    /// The share of a title that the disk may hold, from 0 to 1.
    pub fn share(&self, title: TitleId) -> f64 {
        self.shared.index.lock().quotas.share(title)
    }

    pub fn opening_share(&self, title: TitleId) -> f64 {
        self.shared.index.lock().quotas.opening_share(title)
    }

    pub fn holds(&self, file: &File, chunk: u32) -> bool {
        self.shared.index.lock().chunk(file.id, chunk).is_some()
    }

    pub async fn read(&self, file: &File, chunk: u32) -> Option<Bytes> {
        let (shared, id, byte_range) = (self.shared.clone(), file.id, file.bytes_of(chunk));
        let unwritten = shared.index.lock().chunk(id, chunk)?;
        if unwritten.is_some() {
            return unwritten;
        }
        let read = move || match shared.folder.read(Name::Chunk(id, chunk)) {
            Ok(bytes) if bytes.len() as u64 == byte_range.end - byte_range.start => {
                Some(bytes.into())
            }
            result => {
                let mut index = shared.index.lock();
                // If the index no longer lists the chunk as written, it was evicted during the
                // read, which is not an error.
                if index.chunk(id, chunk) == Some(None) {
                    index.remove_chunk(id, chunk);
                    let cause = result
                        .map_or_else(|error| error.to_string(), |_| "its length is wrong".into());
                    shared.report_error(format!(
                        "fetching a chunk again that the disk has lost: {cause}"
                    ));
                }
                None
            }
        };
        task::spawn_blocking(read).await.ok()?
    }

    pub fn count_viewing(&self, title: TitleId, need: SpaceNeeded) {
        self.unsaved_since.lock().get_or_insert_with(Instant::now);
        let mut index = self.shared.index.lock();
        index.quotas.viewings.count(title);
        let changed = index.quotas.consider(title, need);
        index.trim(changed);
    }

    pub fn offer(&self, file: &Arc<File>, chunk: u32, bytes: &Bytes, need: SpaceNeeded) {
        let mut index = self.shared.index.lock();
        let changed = index.quotas.reconsider(file.title, need);
        index.trim(changed);
        index.offer(file, chunk, bytes);
    }

    /// While a title is marked as watched, it may use any free space regardless of its quota.
    pub fn set_watched(&self, title: TitleId, is_watched: bool) {
        let mut index = self.shared.index.lock();
        if is_watched {
            index.watched.insert(title);
        } else {
            index.watched.remove(&title);
            index.trim([title]);
        }
    }

    pub fn remove(&self, file: &File) {
        self.shared.index.lock().remove_file(file.id);
    }

    /// Waits until the writer has done every job queued so far. Returns how many removals of a file
    /// have failed since the start.
    pub async fn flush_writes(&self) -> Option<u64> {
        let (sender, receiver) = oneshot::channel();
        self.shared.index.lock().queue(Job::Report(sender));
        receiver.await.ok()
    }

    pub fn maintain(&self, bandwidth: Option<f64>) {
        let now = SystemClock.unix_ms();
        if now.abs_diff(self.period_began_unix_ms.load(Relaxed)) >= self.period.as_millis() as u64 {
            self.period_began_unix_ms.store(now, Relaxed);
            let mut index = self.shared.index.lock();
            let changed = index.quotas.end_period();
            index.trim(changed);
        }
        if self.unsaved_since.lock().take_if(|since| since.elapsed() >= SAVE_INTERVAL).is_some() {
            self.save_counts(bandwidth);
        }
    }

    /// Queues a write of the `counts` file. The viewings and the list of whole titles are left out
    /// if they do not fit in the space reserved for it.
    pub fn save_counts(&self, bandwidth: Option<f64>) {
        let period_began_unix_ms = self.period_began_unix_ms.load(Relaxed);
        let index = self.shared.index.lock();
        let counts = (index.quotas.viewings.clone(), index.quotas.whole_titles());
        drop(index);
        let serialize = |(viewings, wholes)| {
            serde_json::to_vec(&CountsRecord { period_began_unix_ms, bandwidth, viewings, wholes })
        };
        let max_bytes = MAX_COUNTS_BYTES.min(self.capacity_bytes / COUNTS_DIVISOR / 2);
        let fitting = [counts, Default::default()]
            .into_iter()
            .flat_map(serialize)
            .find(|record| record.len() as u64 <= max_bytes);
        if let Some(record) = fitting {
            self.shared.index.lock().queue(Job::Counts(record));
        }
    }
}
