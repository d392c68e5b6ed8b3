//! Tracks which chunks the disk holds, and how much space they take.
//!
//! Every change is recorded here and queued for the single writer thread in the same step. The
//! writer keeps that order, so the folder never takes more space than the index has counted at some
//! point.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use crossbeam::channel::Sender;
use tokio::sync::oneshot;

use super::{
    folder::{CHECKSUM_BYTES, MAX_HEAD_BYTES},
    quotas::Quotas,
    records::HeadRecord,
};
use crate::{
    CHUNK_BYTES,
    file::{File, FileId},
    formats::Container,
    policy::TitleId,
};

/// A change to the folder, for the writer.
pub enum Job {
    Head(FileId, Vec<u8>),
    Chunk(FileId, u32, Bytes),
    Counts(Vec<u8>),
    RemoveChunk(FileId, u32),
    RemoveFile(FileId),
    /// Replies once all earlier jobs are done, with the number of `RemoveFile` jobs that have
    /// failed so far.
    Report(oneshot::Sender<u64>),
}

const BLOCK_BYTES: u64 = 4096;
/// The space for a file's folder and its head.
const FILE_BYTES: u64 = 3 * BLOCK_BYTES;
/// The space for a chunk's directory entry.
const NAME_BYTES: u64 = 64;
/// While this many bytes are waiting for the writer, new chunks are not stored.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// The number of files is limited because each one's head is also kept in memory.
const MAX_FILES: usize = 1_000_000;

fn space_for(bytes: u64) -> u64 {
    (bytes + CHECKSUM_BYTES).next_multiple_of(BLOCK_BYTES) + NAME_BYTES
}

fn space_of_chunk(file: &File, chunk: u32) -> u64 {
    let bytes = file.bytes_of(chunk);
    space_for(bytes.end - bytes.start)
}

struct StoredFile {
    file: Arc<File>,
    /// The file's chunks by number. Each holds its bytes until the writer has written them.
    chunks: HashMap<u32, Option<Bytes>>,
    /// The container's metadata as it is in the head on disk.
    container: Container,
}

pub struct Index {
    pub quotas: Quotas,
    /// Titles that are being prefetched. They keep all their chunks regardless of their quotas.
    pub watched: HashSet<TitleId>,
    pub used_bytes: u64,
    pub queued_bytes: usize,
    pub jobs: Sender<Job>,
    limit_bytes: u64,
    origin: String,
    files: HashMap<FileId, StoredFile>,
    titles: HashMap<TitleId, HashSet<FileId>>,
}

impl StoredFile {
    fn space(&self) -> u64 {
        FILE_BYTES + self.chunks.keys().map(|&chunk| space_of_chunk(&self.file, chunk)).sum::<u64>()
    }
}

impl Index {
    pub fn new(quotas: Quotas, limit_bytes: u64, origin: String, jobs: Sender<Job>) -> Self {
        let (watched, files, titles) = Default::default();
        Self {
            quotas,
            watched,
            used_bytes: 0,
            queued_bytes: 0,
            jobs,
            limit_bytes,
            origin,
            files,
            titles,
        }
    }

    pub fn queue(&self, job: Job) {
        // Sending fails only if the writer has ended, and it runs until the process exits.
        let _ = self.jobs.send(job);
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes + FILE_BYTES + space_for(CHUNK_BYTES) <= self.limit_bytes
    }

    /// Returns `None` if the disk does not hold the chunk, `Some(None)` if it has been written, and
    /// its bytes if it is waiting for the writer.
    pub fn chunk(&self, id: FileId, chunk: u32) -> Option<Option<Bytes>> {
        self.files.get(&id)?.chunks.get(&chunk).cloned()
    }

    pub fn bytes_of(&self, title: TitleId) -> u64 {
        let files = self.titles.get(&title).into_iter().flatten().map(|id| &self.files[id]);
        files.map(StoredFile::space).sum()
    }

    /// Records a chunk that is in the folder or is queued to be written.
    pub fn add(&mut self, file: &Arc<File>, chunk: u32, unwritten: Option<Bytes>) {
        let stored = self.files.entry(file.id).or_insert_with(|| {
            self.used_bytes += FILE_BYTES;
            self.titles.entry(file.title).or_default().insert(file.id);
            StoredFile {
                file: file.clone(),
                chunks: HashMap::new(),
                container: file.container.lock().clone(),
            }
        });
        if stored.chunks.insert(chunk, unwritten).is_none() {
            self.used_bytes += space_of_chunk(file, chunk);
        }
    }

    /// Stores a chunk if its title is watched or its quota covers it, and there is space.
    pub fn offer(&mut self, file: &Arc<File>, chunk: u32, bytes: &Bytes) {
        let is_wanted = self.watched.contains(&file.title)
            || file.is_in_opening(chunk, self.quotas.share(file.title));
        let is_new = is_wanted
            && !file.is_dropped()
            && self.chunk(file.id, chunk).is_none()
            && self.has_room()
            && self.queued_bytes < MAX_QUEUED_BYTES
            && self.files.len() < MAX_FILES;
        let container = file.container.lock().clone();
        let needs_head = match self.files.get_mut(&file.id) {
            Some(stored) => {
                std::mem::replace(&mut stored.container, container.clone()) != container
            }
            None => is_new,
        };
        if needs_head {
            let record = serde_json::to_vec(&HeadRecord::of(file, &self.origin))
                .expect("only text and numbers");
            if record.len() as u64 > MAX_HEAD_BYTES {
                return;
            }
            self.queue(Job::Head(file.id, record));
        }
        if is_new {
            self.add(file, chunk, Some(bytes.clone()));
            self.queued_bytes += bytes.len();
            self.queue(Job::Chunk(file.id, chunk, bytes.clone()));
        }
    }

    /// Releases the bytes of a chunk that has been written, unless the chunk has since been removed
    /// or stored again.
    pub fn mark_written(&mut self, id: FileId, chunk: u32, bytes: &Bytes) {
        if let Some(slot) = self.files.get_mut(&id).and_then(|stored| stored.chunks.get_mut(&chunk))
        {
            slot.take_if(|unwritten| unwritten.as_ptr() == bytes.as_ptr());
        }
    }

    pub fn remove_chunk(&mut self, id: FileId, chunk: u32) {
        let Some(stored) =
            self.files.get_mut(&id).filter(|stored| stored.chunks.contains_key(&chunk))
        else {
            return;
        };
        if stored.chunks.len() == 1 {
            return self.remove_file(id);
        }
        stored.chunks.remove(&chunk);
        self.used_bytes -= space_of_chunk(&stored.file, chunk);
        self.queue(Job::RemoveChunk(id, chunk));
    }

    pub fn remove_file(&mut self, id: FileId) {
        let Some(stored) = self.files.remove(&id) else { return };
        self.used_bytes -= stored.space();
        let file = stored.file;
        let siblings = self.titles.entry(file.title).or_default();
        siblings.remove(&id);
        if siblings.is_empty() {
            self.titles.remove(&file.title);
        }
        self.queue(Job::RemoveFile(id));
    }

    /// Removes the chunks that these titles hold beyond their quotas.
    pub fn trim(&mut self, titles: impl IntoIterator<Item = TitleId>) {
        let mut excess = Vec::new();
        for title in titles.into_iter().filter(|title| !self.watched.contains(title)) {
            let share = self.quotas.share(title);
            for StoredFile { file, chunks, .. } in
                self.titles.get(&title).into_iter().flatten().map(|id| &self.files[id])
            {
                excess.extend(
                    chunks
                        .keys()
                        .filter(|&&chunk| !file.is_in_opening(chunk, share))
                        .map(|&chunk| (file.id, chunk)),
                );
            }
        }
        excess.into_iter().for_each(|(id, chunk)| self.remove_chunk(id, chunk));
    }
}
