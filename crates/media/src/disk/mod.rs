//! The disk tier. Whatever goes wrong here costs a fetch, and never a wrong byte.
//!
//! | module | job |
//! |---|---|
//! | `grants` | how much of each title it may hold |
//! | `index`, `adoption` | what it holds, and what it held before a restart |
//! | `writer`, `folder`, `records` | the files, and their format |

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

pub use self::{folder::FolderError, quotas::Need};
use self::{
    folder::{Folder, MAX_COUNTS_BYTES, Name},
    index::{Index, Job},
    quotas::Grants,
    records::CountsRecord,
};
use super::{file::File, metrics::Counter, policy::TitleId};

/// Of the disk, for the counts and their next copy.
const COUNTS_DIVISOR: u64 = 100;
/// For the folder's own entries, and a head's next copy.
const RESERVE_BYTES: u64 = 64 << 10;
const BETWEEN_SAVES: Duration = Duration::from_secs(10);

pub struct Settings<'a> {
    pub folder: &'a Path,
    pub bytes: u64,
    pub period: Duration,
    pub origin: &'a str,
    /// Bytes a second, for a title that does not tell its own.
    pub usual_rate: f64,
}

struct Shared {
    folder: Folder,
    index: Mutex<Index>,
    errors: Counter,
    warnings: Arc<Warnings>,
}

impl Shared {
    fn note_error(&self, problem: String) {
        self.errors.add(1);
        self.warnings.warn(problem);
    }
}

pub struct Disk {
    shared: Arc<Shared>,
    pub capacity_bytes: u64,
    period: Duration,
    period_began_unix_ms: AtomicU64,
    /// Since when there have been viewings that are not saved.
    unsaved_since: Mutex<Option<Instant>>,
}

/// What an earlier run has left.
pub struct Reopened {
    pub disk: Disk,
    pub files: Vec<Arc<File>>,
    pub bandwidth: Option<f64>,
}

impl Disk {
    pub fn open(
        settings: &Settings<'_>,
        errors: Counter,
        warnings: Arc<Warnings>,
    ) -> Result<Reopened, FolderError> {
        let folder = Folder::open(settings.folder)?;
        let saved = folder.read(Name::Counts).ok().and_then(|it| serde_json::from_slice(&it).ok());
        let fresh =
            CountsRecord { period_began_unix_ms: SystemClock.unix_ms(), ..CountsRecord::default() };
        let CountsRecord { period_began_unix_ms, bandwidth, viewings, wholes } =
            saved.unwrap_or(fresh);
        let limit_bytes = settings.bytes - settings.bytes / COUNTS_DIVISOR - RESERVE_BYTES;
        let (jobs, queue) = crossbeam::channel::unbounded();
        let mut index = Index::new(
            Grants::new(limit_bytes, viewings),
            limit_bytes,
            settings.origin.into(),
            jobs,
        );
        let files = recovery::adopt(&folder, &mut index, settings, bandwidth, &wholes)?;
        let shared = Arc::new(Shared { folder, index: Mutex::new(index), errors, warnings });
        let own = shared.clone();
        thread::Builder::new().name("disk".into()).spawn(move || writer::run(&own, &queue))?;
        let disk = Self {
            shared,
            capacity_bytes: settings.bytes,
            period: settings.period,
            period_began_unix_ms: period_began_unix_ms.into(),
            unsaved_since: Mutex::default(),
        };
        Ok(Reopened { disk, files, bandwidth })
    }

    /// The bytes in use, and the numbers of whole titles and of openings that have room.
    pub fn usage(&self) -> (u64, [usize; 2]) {
        let index = self.shared.index.lock();
        (index.used_bytes, index.grants.titles())
    }

    pub fn has_room(&self) -> bool {
        self.shared.index.lock().has_room()
    }

    /// Of a title, that it may hold.
    pub fn share(&self, title: TitleId) -> f64 {
        self.shared.index.lock().grants.share(title)
    }

    pub fn opening_share(&self, title: TitleId) -> f64 {
        self.shared.index.lock().grants.opening_share(title)
    }

    pub fn holds(&self, file: &File, chunk: u32) -> bool {
        self.shared.index.lock().chunk(file.id, chunk).is_some()
    }

    pub async fn read(&self, file: &File, chunk: u32) -> Option<Bytes> {
        let (shared, id, place) = (self.shared.clone(), file.id, file.bytes_of(chunk));
        let unwritten = shared.index.lock().chunk(id, chunk)?;
        if unwritten.is_some() {
            return unwritten;
        }
        let read = move || match shared.folder.read(Name::Chunk(id, chunk)) {
            Ok(bytes) if bytes.len() as u64 == place.end - place.start => Some(bytes.into()),
            result => {
                let mut index = shared.index.lock();
                // Otherwise it was evicted meanwhile.
                if index.chunk(id, chunk) == Some(None) {
                    index.remove_chunk(id, chunk);
                    let cause =
                        result.map_or_else(|it| it.to_string(), |_| "its length is wrong".into());
                    shared.note_error(format!(
                        "fetching a chunk again that the disk has lost: {cause}"
                    ));
                }
                None
            }
        };
        task::spawn_blocking(read).await.ok()?
    }

    pub fn count_viewing(&self, title: TitleId, need: Need) {
        self.unsaved_since.lock().get_or_insert_with(Instant::now);
        let mut index = self.shared.index.lock();
        index.grants.viewings.count(title);
        let changed = index.grants.consider(title, need);
        index.trim(changed);
    }

    pub fn offer(&self, file: &Arc<File>, chunk: u32, bytes: &Bytes, need: Need) {
        let mut index = self.shared.index.lock();
        let changed = index.grants.reconsider(file.title, need);
        index.trim(changed);
        index.offer(file, chunk, bytes);
    }

    /// While a title is watched it may use any free room.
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

    /// Waits until the folder is as the index is now. Returns how many removals have ever failed.
    pub async fn settle(&self) -> Option<u64> {
        let (answer, answered) = oneshot::channel();
        self.shared.index.lock().queue(Job::Report(answer));
        answered.await.ok()
    }

    pub fn maintain(&self, bandwidth: Option<f64>) {
        let now = SystemClock.unix_ms();
        if now.abs_diff(self.period_began_unix_ms.load(Relaxed)) >= self.period.as_millis() as u64 {
            self.period_began_unix_ms.store(now, Relaxed);
            let mut index = self.shared.index.lock();
            let changed = index.grants.end_period();
            index.trim(changed);
        }
        if self.unsaved_since.lock().take_if(|it| it.elapsed() >= BETWEEN_SAVES).is_some() {
            self.save_counts(bandwidth);
        }
    }

    /// Viewings that do not fit their share of the disk are left out.
    pub fn save_counts(&self, bandwidth: Option<f64>) {
        let period_began_unix_ms = self.period_began_unix_ms.load(Relaxed);
        let index = self.shared.index.lock();
        let counts = (index.grants.viewings.clone(), index.grants.wholes());
        drop(index);
        let record = |(viewings, wholes)| {
            serde_json::to_vec(&CountsRecord { period_began_unix_ms, bandwidth, viewings, wholes })
        };
        let most = MAX_COUNTS_BYTES.min(self.capacity_bytes / COUNTS_DIVISOR / 2);
        let fitting = [counts, Default::default()]
            .into_iter()
            .flat_map(record)
            .find(|it| it.len() as u64 <= most);
        if let Some(record) = fitting {
            self.shared.index.lock().queue(Job::Counts(record));
        }
    }
}
