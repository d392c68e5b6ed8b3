//! Which chunks the disk holds, and how much room they take.
//!
//! Every change is counted here and queued for the one writer in the same step. The writer keeps that
//! order, so the folder never takes more than the index once did.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use crossbeam::channel::Sender;
use tokio::sync::oneshot;

use super::{
    folder::{CHECKSUM_BYTES, MAX_HEAD_BYTES},
    quotas::Grants,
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
    /// Answers once all earlier jobs are done, with the number of removals that have failed so far.
    Report(oneshot::Sender<u64>),
}

const BLOCK_BYTES: u64 = 4096;
/// A file's folder and its head.
const FILE_BYTES: u64 = 3 * BLOCK_BYTES;
const NAME_BYTES: u64 = 64;
/// When the disk is this far behind, chunks are not stored.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// Each has its head in memory.
const MAX_FILES: usize = 1_000_000;

fn room_for(bytes: u64) -> u64 {
    (bytes + CHECKSUM_BYTES).next_multiple_of(BLOCK_BYTES) + NAME_BYTES
}

fn room_of(file: &File, chunk: u32) -> u64 {
    let bytes = file.bytes_of(chunk);
    room_for(bytes.end - bytes.start)
}

struct Stored {
    file: Arc<File>,
    /// With its bytes, until they are written.
    chunks: HashMap<u32, Option<Bytes>>,
    /// As its head has it.
    container: Container,
}

pub struct Index {
    pub grants: Grants,
    /// Titles that keep all their chunks for now, whatever they are granted.
    pub watched: HashSet<TitleId>,
    pub used_bytes: u64,
    pub queued_bytes: usize,
    pub jobs: Sender<Job>,
    limit_bytes: u64,
    origin: String,
    files: HashMap<FileId, Stored>,
    titles: HashMap<TitleId, HashSet<FileId>>,
}

impl Stored {
    fn room(&self) -> u64 {
        FILE_BYTES + self.chunks.keys().map(|&chunk| room_of(&self.file, chunk)).sum::<u64>()
    }
}

impl Index {
    pub fn new(grants: Grants, limit_bytes: u64, origin: String, jobs: Sender<Job>) -> Self {
        let (watched, files, titles) = Default::default();
        Self {
            grants,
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
        // The writer is gone only after the last stop.
        let _ = self.jobs.send(job);
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes + FILE_BYTES + room_for(CHUNK_BYTES) <= self.limit_bytes
    }

    /// `Some(None)` for a chunk that has been written.
    pub fn chunk(&self, id: FileId, chunk: u32) -> Option<Option<Bytes>> {
        self.files.get(&id)?.chunks.get(&chunk).cloned()
    }

    pub fn bytes_of(&self, title: TitleId) -> u64 {
        let files = self.titles.get(&title).into_iter().flatten().map(|id| &self.files[id]);
        files.map(Stored::room).sum()
    }

    /// Counts a chunk that is in the folder, or on its way there.
    pub fn add(&mut self, file: &Arc<File>, chunk: u32, unwritten: Option<Bytes>) {
        let stored = self.files.entry(file.id).or_insert_with(|| {
            self.used_bytes += FILE_BYTES;
            self.titles.entry(file.title).or_default().insert(file.id);
            Stored {
                file: file.clone(),
                chunks: HashMap::new(),
                container: file.container.lock().clone(),
            }
        });
        if stored.chunks.insert(chunk, unwritten).is_none() {
            self.used_bytes += room_of(file, chunk);
        }
    }

    /// Stores a chunk if its title may have it, and there is room.
    pub fn offer(&mut self, file: &Arc<File>, chunk: u32, bytes: &Bytes) {
        let is_wanted = self.watched.contains(&file.title)
            || file.is_in_opening(chunk, self.grants.share(file.title));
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

    /// Unless the chunk has since been removed, or stored anew.
    pub fn note_written(&mut self, id: FileId, chunk: u32, bytes: &Bytes) {
        if let Some(slot) = self.files.get_mut(&id).and_then(|it| it.chunks.get_mut(&chunk)) {
            slot.take_if(|it| it.as_ptr() == bytes.as_ptr());
        }
    }

    pub fn remove_chunk(&mut self, id: FileId, chunk: u32) {
        let Some(stored) = self.files.get_mut(&id).filter(|it| it.chunks.contains_key(&chunk))
        else {
            return;
        };
        if stored.chunks.len() == 1 {
            return self.remove_file(id);
        }
        stored.chunks.remove(&chunk);
        self.used_bytes -= room_of(&stored.file, chunk);
        self.queue(Job::RemoveChunk(id, chunk));
    }

    pub fn remove_file(&mut self, id: FileId) {
        let Some(stored) = self.files.remove(&id) else { return };
        self.used_bytes -= stored.room();
        let file = stored.file;
        let siblings = self.titles.entry(file.title).or_default();
        siblings.remove(&id);
        if siblings.is_empty() {
            self.titles.remove(&file.title);
        }
        self.queue(Job::RemoveFile(id));
    }

    /// Removes what these titles hold beyond their grants.
    pub fn trim(&mut self, titles: impl IntoIterator<Item = TitleId>) {
        let mut excess = Vec::new();
        for title in titles.into_iter().filter(|it| !self.watched.contains(it)) {
            let share = self.grants.share(title);
            for Stored { file, chunks, .. } in
                self.titles.get(&title).into_iter().flatten().map(|it| &self.files[it])
            {
                excess.extend(
                    chunks
                        .keys()
                        .filter(|&&it| !file.is_in_opening(it, share))
                        .map(|&it| (file.id, it)),
                );
            }
        }
        excess.into_iter().for_each(|(id, chunk)| self.remove_chunk(id, chunk));
    }
}
