//! Reads the pages of a database as of its latest commit, without SQLite.
//!
//! A connection would take locks, which can fail a writer that has no busy timeout, and keep the
//! last writer from removing the write-ahead log. This takes none and creates no file. Instead the
//! caller asks afterwards whether a writer has disturbed the read, as with a seqlock. The offsets
//! are those of <https://sqlite.org/fileformat2.html> and <https://sqlite.org/walformat.html>.

use std::{fs::File, io, os::unix::fs::FileExt};

use rustix::process::{Flock, FlockOffsetType, FlockType, fcntl_getlk};

use super::{
    btree::PageSource,
    files::{State, with_suffix},
};

const HEADER_BYTES: usize = 100;
/// A writer locks this range of the main file from its first write there until it has committed.
const SHARED_LOCK: (u64, u64) = (0x4000_0002, 510);
const LOG_HEADER_BYTES: u64 = 32;
const LOG_SALT_OFFSET: u64 = 16;
const FRAME_HEADER_BYTES: usize = 24;
const INDEX_HEADER_BYTES: usize = 136;
/// Each block of the index starts with this many bytes of page numbers, one for each frame. In the
/// first block they include the header.
const INDEX_BLOCK_BYTES: u64 = 32 << 10;
const INDEX_PAGE_NUMBER_BYTES: usize = 16 << 10;

/// The fields of the log's index that say which frames count.
#[derive(Clone, Copy)]
struct IndexHeader {
    committed_frames: u32,
    /// Changes whenever the log starts again from its beginning.
    salt: [u8; 8],
    /// A checkpoint may have copied this many frames into the main file.
    checkpointed_frames: u32,
}

impl IndexHeader {
    /// The header is there twice, and the copies differ while a writer updates them.
    fn read(index: &File) -> io::Result<Self> {
        let bytes: [u8; INDEX_HEADER_BYTES] = read_at(index, 0)?;
        let number = |offset: usize| u32::from_ne_bytes(bytes[offset..].as_chunks().0[0]);
        let is_initialised = bytes[12] == 1;
        if !is_initialised || bytes[..48] != bytes[48..96] {
            return Err(io::Error::other("the log's index is being written"));
        }
        let salt = bytes[32..].as_chunks().0[0];
        Ok(Self {
            committed_frames: number(16),
            salt,
            checkpointed_frames: number(96).max(number(128)),
        })
    }
}

struct Log<'a> {
    index: &'a File,
    header: IndexHeader,
    /// `None` if the log has no committed frame.
    file: Option<File>,
    /// The number of the page in each committed frame.
    page_numbers: Vec<u32>,
}

impl<'a> Log<'a> {
    fn open(state: &'a State) -> io::Result<Self> {
        let index =
            state.index_file.as_deref().ok_or_else(|| io::Error::other("the log has no index"))?;
        let header = IndexHeader::read(index)?;
        let (mut page_numbers, mut bytes) = (Vec::new(), [0; INDEX_PAGE_NUMBER_BYTES]);
        let mut block = 0;
        while let missing @ 1.. = header.committed_frames as usize - page_numbers.len() {
            let start = if block == 0 { INDEX_HEADER_BYTES } else { 0 };
            let bytes = &mut bytes[start..INDEX_PAGE_NUMBER_BYTES.min(start + 4 * missing)];
            index.read_exact_at(bytes, block * INDEX_BLOCK_BYTES + start as u64)?;
            page_numbers
                .extend(bytes.as_chunks().0.iter().map(|&number| u32::from_ne_bytes(number)));
            block += 1;
        }
        let file = (!page_numbers.is_empty())
            .then(|| File::open(with_suffix(&state.path, "-wal")))
            .transpose()?;
        Ok(Self { index, header, file, page_numbers })
    }

    /// Whether the index accounts for the whole log. One that nobody is using may have been left by
    /// a crash, or be bypassed by a writer in exclusive locking mode.
    fn is_fully_indexed(&self, page_bytes: usize) -> bool {
        let next_salt_offset = frame_offset(self.page_numbers.len(), page_bytes) + 8;
        let has_salt =
            |file, offset| read_at(file, offset).is_ok_and(|salt| salt == self.header.salt);
        self.file.as_ref().is_some_and(|file| {
            has_salt(file, LOG_SALT_OFFSET) && !has_salt(file, next_salt_offset)
        })
    }
}

fn frame_offset(frame: usize, page_bytes: usize) -> u64 {
    LOG_HEADER_BYTES + (frame * (FRAME_HEADER_BYTES + page_bytes)) as u64
}

pub struct Pages<'a> {
    state: &'a State,
    header: [u8; HEADER_BYTES],
    page_bytes: usize,
    log: Option<Log<'a>>,
    was_locked: bool,
}

impl<'a> Pages<'a> {
    pub fn open(state: &'a State) -> io::Result<Self> {
        let log =
            (state.has_log() || state.is_index_in_use).then(|| Log::open(state)).transpose()?;
        let was_locked = log.is_none() && is_write_locked(&state.main_file)?;
        let header: [u8; HEADER_BYTES] = read_at(&state.main_file, 0)?;
        let page_bytes = match u16::from_be_bytes([header[16], header[17]]) {
            1 => 1 << 16,
            bytes @ 512.. if bytes.is_power_of_two() => bytes.into(),
            _ => return Err(io::Error::other("it is not a database")),
        };
        let pages = Self { state, header, page_bytes, log, was_locked };
        if pages.has_unindexed_frames() {
            return Err(io::Error::other("the log's index is out of date"));
        }
        Ok(pages)
    }

    /// Whether all pages that were read so far belong to one commit. If not, each page of the main
    /// file is still no older than the last commit before [`Self::open`].
    pub fn are_consistent(&self) -> io::Result<bool> {
        let Some(log) = &self.log else {
            let main = &self.state.main_file;
            // The header has a counter of commits, and in WAL mode a checkpoint changes the file's
            // time.
            return Ok(!self.was_locked
                && !is_write_locked(main)?
                && read_at(main, 0)? == self.header
                && self.state.is_main_unchanged()?);
        };
        let now = IndexHeader::read(log.index)?;
        Ok(now.salt == log.header.salt
            && now.checkpointed_frames <= log.header.committed_frames
            && !self.has_unindexed_frames())
    }

    /// Whether the log holds a commit that its index does not show yet, and so no reader sees.
    pub fn has_unpublished_commit(&self) -> io::Result<bool> {
        let Some(log) = &self.log else { return Ok(false) };
        let file = File::open(with_suffix(&self.state.path, "-wal"))?;
        let IndexHeader { committed_frames, salt, .. } = IndexHeader::read(log.index)?;
        let header_of = |frame| read_at(&file, frame_offset(frame, self.page_bytes)).ok();
        let later = (committed_frames as usize..).map_while(header_of);
        // Only the last frame of a commit has the database's size in its header.
        let mut current =
            later.take_while(|header: &[u8; FRAME_HEADER_BYTES]| header[8..16] == salt);
        Ok(current.any(|header| header[4..8] != [0; 4]))
    }

    fn has_unindexed_frames(&self) -> bool {
        !self.state.is_index_in_use
            && self.log.as_ref().is_some_and(|log| !log.is_fully_indexed(self.page_bytes))
    }
}

impl PageSource for Pages<'_> {
    fn page(&self, number: u32) -> io::Result<Vec<u8>> {
        let in_log = self.log.as_ref().and_then(|log| {
            Some((
                log.file.as_ref()?,
                log.page_numbers.iter().rposition(|&page| page == number)?,
                log.header.salt,
            ))
        });
        let mut bytes = vec![0; FRAME_HEADER_BYTES + self.page_bytes];
        if let Some((file, frame, salt)) = in_log {
            file.read_exact_at(&mut bytes, frame_offset(frame, self.page_bytes))?;
            if bytes[..4] != number.to_be_bytes() || bytes[8..16] != salt {
                return Err(io::Error::other("the log has been overwritten"));
            }
        } else {
            let offset = u64::from(number.saturating_sub(1)) * self.page_bytes as u64;
            self.state.main_file.read_exact_at(&mut bytes[FRAME_HEADER_BYTES..], offset)?;
        }
        bytes.drain(..FRAME_HEADER_BYTES);
        let reserved_bytes = usize::from(self.header[20]);
        bytes.truncate(self.page_bytes - reserved_bytes);
        Ok(bytes)
    }
}

/// This only asks, and takes no lock itself.
fn is_write_locked(main: &File) -> io::Result<bool> {
    let (start, length) = SHARED_LOCK;
    let lock = Flock {
        start,
        length,
        pid: None,
        typ: FlockType::ReadLock,
        offset_type: FlockOffsetType::Set,
    };
    Ok(fcntl_getlk(main, &lock)?.is_some())
}

fn read_at<const N: usize>(file: &File, offset: u64) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}
