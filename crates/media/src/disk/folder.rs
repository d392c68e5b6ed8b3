//! The layout of the disk's folder, in format 1. `records.rs` defines the JSON.
//!
//! ```text
//! epg-cache-media   "format 1\n"; locked while a proxy uses the folder
//! counts            viewings and the origin's bandwidth, in JSON
//! files/ID/head     a file's URL, length and headers, in JSON; ID is 16 hex digits
//! files/ID/N        its chunk number N
//! ```
//!
//! Every file but the first ends in a little-endian CRC32 of its path within the folder followed by
//! its contents. Nothing is synced, because a file that a crash has torn fails its checksum. No
//! file name is derived from a URL.

use std::{
    fs::{self, DirBuilder, TryLockError},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use crate::{CHUNK_BYTES, file::FileId};

const MARKER_FILE: &str = "epg-cache-media";
const FORMAT: &str = "format 1\n";
const FILES_FOLDER: &str = "files";
const TEMP_FILE: &str = "unfinished";
pub const CHECKSUM_BYTES: u64 = 4;
pub const MAX_HEAD_BYTES: u64 = 8192 - CHECKSUM_BYTES;
pub const MAX_COUNTS_BYTES: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("it holds other files; give --disk an empty folder")]
    Foreign,
    #[error("another proxy is using it")]
    InUse,
    #[error("it has {0:?}, and this release reads format 1; empty it, or use a later release")]
    Format(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy)]
pub enum Name {
    Counts,
    Head(FileId),
    Chunk(FileId, u32),
}

impl Name {
    fn relative_path(self) -> String {
        match self {
            Self::Counts => "counts".into(),
            Self::Head(id) => format!("{}/head", folder_of(id)),
            Self::Chunk(id, number) => format!("{}/{number}", folder_of(id)),
        }
    }

    fn max_bytes(self) -> u64 {
        match self {
            Self::Counts => MAX_COUNTS_BYTES,
            Self::Head(_) => MAX_HEAD_BYTES,
            Self::Chunk(..) => CHUNK_BYTES,
        }
    }

    fn checksum(self, contents: &[u8]) -> [u8; CHECKSUM_BYTES as usize] {
        let mut sum = crc32fast::Hasher::new();
        sum.update(self.relative_path().as_bytes());
        sum.update(contents);
        sum.finalize().to_le_bytes()
    }
}

fn folder_of(FileId(id): FileId) -> String {
    format!("{FILES_FOLDER}/{id:016x}")
}

pub struct Folder {
    root: PathBuf,
    _lock: fs::File,
}

impl Folder {
    pub fn open(root: &Path) -> Result<Self, FolderError> {
        // Only the owner may read the folder, because heads contain URLs, which may contain
        // viewers' tokens.
        let create_private =
            |path: &Path| DirBuilder::new().recursive(true).mode(0o700).create(path);
        create_private(root)?;
        let is_foreign = |entry: io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| {
                entry.file_name() != "lost+found"
                    && !entry.file_name().to_string_lossy().starts_with('.')
            })
        };
        if !root.join(MARKER_FILE).exists() && fs::read_dir(root)?.any(is_foreign) {
            return Err(FolderError::Foreign);
        }
        let mut marker = fs::File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(root.join(MARKER_FILE))?;
        marker.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => FolderError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let mut format = Vec::new();
        (&marker).take(64).read_to_end(&mut format)?;
        let format = String::from_utf8_lossy(&format);
        if format.starts_with("format ") && format.ends_with('\n') && format != FORMAT {
            return Err(FolderError::Format(format.trim().into()));
        }
        // The marker is new or damaged. If it is damaged, the checksums show which other files are
        // still good.
        if format != FORMAT {
            marker.set_len(0)?;
            marker.write_all(FORMAT.as_bytes())?;
        }
        create_private(&root.join(FILES_FOLDER))?;
        ignore_not_found(fs::remove_file(root.join(TEMP_FILE)))?;
        Ok(Self { root: root.into(), _lock: marker })
    }

    pub fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        let (file, max_bytes) = (
            fs::File::open(self.root.join(name.relative_path()))?,
            name.max_bytes() + CHECKSUM_BYTES,
        );
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(max_bytes) as usize);
        file.take(max_bytes).read_to_end(&mut bytes)?;
        match bytes.split_last_chunk() {
            Some((contents, sum)) if *sum == name.checksum(contents) => {
                bytes.truncate(contents.len())
            }
            _ => return Err(io::Error::new(ErrorKind::InvalidData, "a checksum is wrong")),
        }
        Ok(bytes)
    }

    /// Writes a temporary file and renames it, so an older copy stays until the new one is
    /// complete. Calls must not overlap, because they share one temporary file.
    pub fn write(&self, name: Name, contents: &[u8]) -> io::Result<()> {
        let temp_path = self.root.join(TEMP_FILE);
        let write = || {
            if let Name::Head(id) = name {
                fs::create_dir_all(self.root.join(folder_of(id)))?;
            }
            let mut file = fs::File::create(&temp_path)?;
            file.write_all(contents)?;
            file.write_all(&name.checksum(contents))?;
            fs::rename(&temp_path, self.root.join(name.relative_path()))
        };
        write().inspect_err(|_| _ = fs::remove_file(&temp_path))
    }

    pub fn remove(&self, name: Name) -> io::Result<()> {
        ignore_not_found(fs::remove_file(self.root.join(name.relative_path())))
    }

    /// Removes the head first, so that a crash halfway leaves nothing that could be served.
    pub fn remove_file(&self, id: FileId) -> io::Result<()> {
        self.remove(Name::Head(id))?;
        ignore_not_found(fs::remove_dir_all(self.root.join(folder_of(id))))
    }

    /// Lists every file that has a folder, with the numbers of its chunks.
    pub fn list(&self) -> io::Result<Vec<(FileId, Vec<u32>)>> {
        let names = |path: PathBuf| -> io::Result<Vec<String>> {
            fs::read_dir(path)?
                .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
                .collect()
        };
        let ids = names(self.root.join(FILES_FOLDER))?
            .into_iter()
            .filter_map(|name| u64::from_str_radix(&name, 16).ok());
        let chunks = |id| names(self.root.join(folder_of(id))).unwrap_or_default();
        Ok(ids
            .map(FileId)
            .map(|id| (id, chunks(id).iter().filter_map(|name| name.parse().ok()).collect()))
            .collect())
    }
}

fn ignore_not_found(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
