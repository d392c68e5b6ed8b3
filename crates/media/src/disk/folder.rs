//! The disk's folder, in format 1.
//!
//! ```text
//! epg-cache-media   "format 1\n"; locked while a proxy uses the folder
//! counts            viewings and the origin's bandwidth, in JSON
//! files/ID/head     a file's URL, length and headers, in JSON; ID is 16 hex digits
//! files/ID/N        its chunk number N
//! ```
//!
//! All but the first end in a CRC32, little-endian, of their own name from the folder down and their
//! contents. Nothing is synced: what a crash has torn fails that check. No name comes from a URL.

use std::{
    fs::{self, DirBuilder, TryLockError},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use crate::{CHUNK_BYTES, file::FileId};

const MARK: &str = "epg-cache-media";
const FORMAT: &str = "format 1\n";
const FILES: &str = "files";
const UNFINISHED: &str = "unfinished";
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
    fn text(self) -> String {
        match self {
            Self::Counts => "counts".into(),
            Self::Head(id) => format!("{}/head", folder_of(id)),
            Self::Chunk(id, number) => format!("{}/{number}", folder_of(id)),
        }
    }

    fn most_bytes(self) -> u64 {
        match self {
            Self::Counts => MAX_COUNTS_BYTES,
            Self::Head(_) => MAX_HEAD_BYTES,
            Self::Chunk(..) => CHUNK_BYTES,
        }
    }

    fn checksum(self, contents: &[u8]) -> [u8; CHECKSUM_BYTES as usize] {
        let mut sum = crc32fast::Hasher::new();
        sum.update(self.text().as_bytes());
        sum.update(contents);
        sum.finalize().to_le_bytes()
    }
}

fn folder_of(FileId(id): FileId) -> String {
    format!("{FILES}/{id:016x}")
}

pub struct Folder {
    root: PathBuf,
    _lock: fs::File,
}

impl Folder {
    pub fn open(root: &Path) -> Result<Self, FolderError> {
        // Heads hold URLs, and those may hold viewers' tokens.
        let private = |path: &Path| DirBuilder::new().recursive(true).mode(0o700).create(path);
        private(root)?;
        let is_foreign = |it: io::Result<fs::DirEntry>| {
            it.is_ok_and(|it| {
                it.file_name() != "lost+found" && !it.file_name().to_string_lossy().starts_with('.')
            })
        };
        if !root.join(MARK).exists() && fs::read_dir(root)?.any(is_foreign) {
            return Err(FolderError::Foreign);
        }
        let mut mark =
            fs::File::options().read(true).append(true).create(true).open(root.join(MARK))?;
        mark.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => FolderError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let mut format = Vec::new();
        (&mark).take(64).read_to_end(&mut format)?;
        let format = String::from_utf8_lossy(&format);
        if format.starts_with("format ") && format.ends_with('\n') && format != FORMAT {
            return Err(FolderError::Format(format.trim().into()));
        }
        // It is new, or damaged: the checksums then tell what is still good.
        if format != FORMAT {
            mark.set_len(0)?;
            mark.write_all(FORMAT.as_bytes())?;
        }
        private(&root.join(FILES))?;
        unless_absent(fs::remove_file(root.join(UNFINISHED)))?;
        Ok(Self { root: root.into(), _lock: mark })
    }

    pub fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        let (file, most) =
            (fs::File::open(self.root.join(name.text()))?, name.most_bytes() + CHECKSUM_BYTES);
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(most) as usize);
        file.take(most).read_to_end(&mut bytes)?;
        match bytes.split_last_chunk() {
            Some((contents, sum)) if *sum == name.checksum(contents) => {
                bytes.truncate(contents.len())
            }
            _ => return Err(io::Error::new(ErrorKind::InvalidData, "a checksum is wrong")),
        }
        Ok(bytes)
    }

    /// One at a time. An older copy stays until the new one is whole.
    pub fn write(&self, name: Name, contents: &[u8]) -> io::Result<()> {
        let unfinished = self.root.join(UNFINISHED);
        let write = || {
            if let Name::Head(id) = name {
                fs::create_dir_all(self.root.join(folder_of(id)))?;
            }
            let mut file = fs::File::create(&unfinished)?;
            file.write_all(contents)?;
            file.write_all(&name.checksum(contents))?;
            fs::rename(&unfinished, self.root.join(name.text()))
        };
        write().inspect_err(|_| _ = fs::remove_file(&unfinished))
    }

    pub fn remove(&self, name: Name) -> io::Result<()> {
        unless_absent(fs::remove_file(self.root.join(name.text())))
    }

    /// The head goes first, so that a crash halfway leaves nothing that could be served.
    pub fn remove_file(&self, id: FileId) -> io::Result<()> {
        self.remove(Name::Head(id))?;
        unless_absent(fs::remove_dir_all(self.root.join(folder_of(id))))
    }

    /// Each file that has a folder, with the numbers of its chunks.
    pub fn list(&self) -> io::Result<Vec<(FileId, Vec<u32>)>> {
        let names = |path: PathBuf| -> io::Result<Vec<String>> {
            fs::read_dir(path)?.map(|it| Ok(it?.file_name().to_string_lossy().into())).collect()
        };
        let ids = names(self.root.join(FILES))?
            .into_iter()
            .filter_map(|it| u64::from_str_radix(&it, 16).ok());
        let chunks = |id| names(self.root.join(folder_of(id))).unwrap_or_default();
        Ok(ids
            .map(FileId)
            .map(|id| (id, chunks(id).iter().filter_map(|it| it.parse().ok()).collect()))
            .collect())
    }
}

fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
