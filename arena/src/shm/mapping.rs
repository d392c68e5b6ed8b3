//! One mapped file in `/dev/shm`.
//!
//! `shared_memory` creates, owns and removes the daemon's files. It cannot reserve pages or map
//! read-only, so `libc` does those.

use std::{
    ffi::c_void,
    fs::{File, Metadata},
    io, mem,
    os::{
        fd::AsRawFd,
        unix::fs::{MetadataExt, OpenOptionsExt},
    },
    ptr::{self, NonNull},
    sync::Arc,
};

use shared_memory::{Shmem, ShmemConf, ShmemError};

use super::DIRECTORY;
use crate::{
    sigbus::Guard,
    words::{WORD_BYTES, Words},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    ReadOnly,
    ReadWrite,
}

pub(super) struct Mapping {
    start: NonNull<c_void>,
    bytes: usize,
    file: File,
    guard: Option<Guard>,
    on_drop: Option<fn(&File) -> io::Result<()>>,
    /// Present in the daemon, where it unmaps and removes the file.
    created: Option<Shmem>,
}

// SAFETY: a mapping belongs to no thread, and `Shmem` is only a pointer to one, a name and a file
// descriptor. The memory is reached only through atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Creates a file that only this user can open, locks it, and reserves its pages.
    pub fn create(name: &str, bytes: usize) -> io::Result<Self> {
        let created = ShmemConf::new().os_id(format!("/{name}")).size(bytes).create();
        let created = created.map_err(|error| match error {
            ShmemError::MapCreateFailed(code) | ShmemError::UnknownOsError(code) => {
                io::Error::from_raw_os_error(code as i32)
            }
            other => io::Error::other(other.to_string()),
        })?;
        let file = open(name, Access::ReadWrite)?;
        file.lock()?;
        reserve(&file, bytes)?;
        let start = NonNull::new(created.as_ptr().cast()).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { start, bytes, file, guard: None, on_drop: None, created: Some(created) })
    }

    /// Maps `bytes` of an existing file, or all of it.
    pub fn open(name: &str, access: Access, bytes: Option<usize>) -> io::Result<Self> {
        let file = open(name, access)?;
        let bytes = bytes.unwrap_or(file.metadata()?.len() as usize);
        // SAFETY: with no address given, the kernel picks a range that is not in use.
        let start = unsafe { map(None, &file, bytes, access) }?;
        Ok(Self { start, bytes, file, guard: None, on_drop: None, created: None })
    }

    /// From now on the file may be cut short without killing this process.
    pub fn guarded(mut self) -> io::Result<Self> {
        // SAFETY: this is a whole mapping, seen only through `words`; `drop` ends the guard first.
        self.guard = Some(unsafe { Guard::new(self.start.as_ptr(), self.bytes) }?);
        Ok(self)
    }

    pub fn on_drop(mut self, last_step: fn(&File) -> io::Result<()>) -> Self {
        self.on_drop = Some(last_step);
        self
    }

    pub fn words(self: Arc<Self>) -> Words {
        let words = NonNull::slice_from_raw_parts(self.start.cast(), self.bytes / WORD_BYTES);
        // SAFETY: the mapping is page-aligned and lives as long as `self`. The only read-only one
        // goes to a `Segment`, which makes only relaxed loads.
        unsafe { Words::mapped(words, self) }
    }

    /// If the guard had to replace this writable mapping, restores the file and maps it again.
    pub fn mend(&self) -> io::Result<bool> {
        if !self.guard.as_ref().is_some_and(Guard::take_severed) {
            return Ok(false);
        }
        let reserved = reserve(&self.file, self.bytes);
        // Mapped again even if the file is still short: the next fault then brings another try.
        // SAFETY: the range is this mapping's own, and its atomics may change at any time.
        unsafe { map(Some(self.start), &self.file, self.bytes, Access::ReadWrite) }?;
        reserved.map(|()| true)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.guard = None;
        if let Some(last_step) = self.on_drop {
            // Nobody is left to tell, and the file is removed next in any case.
            let _ = last_step(&self.file);
        }
        if self.created.take().is_none() {
            // SAFETY: `open` mapped this range, and every view of it has been dropped.
            unsafe { libc::munmap(self.start.as_ptr(), self.bytes) };
        }
    }
}

pub(super) fn open(name: &str, access: Access) -> io::Result<File> {
    File::options()
        .read(true)
        .write(access == Access::ReadWrite)
        // Anyone can leave a link or a pipe in that directory.
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(format!("{DIRECTORY}/{name}"))
}

/// # Safety
///
/// Whatever is mapped at `at` is replaced.
unsafe fn map(
    at: Option<NonNull<c_void>>,
    file: &File,
    bytes: usize,
    access: Access,
) -> io::Result<NonNull<c_void>> {
    let protection = match access {
        Access::ReadOnly => libc::PROT_READ,
        Access::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
    };
    let (at, fixed) = at.map_or((ptr::null_mut(), 0), |at| (at.as_ptr(), libc::MAP_FIXED));
    // SAFETY: the caller answers for the address, and the descriptor is open.
    let start =
        unsafe { libc::mmap(at, bytes, protection, libc::MAP_SHARED | fixed, file.as_raw_fd(), 0) };
    NonNull::new(start).filter(|_| start != libc::MAP_FAILED).ok_or_else(io::Error::last_os_error)
}

fn reserve(file: &File, bytes: usize) -> io::Result<()> {
    fallocate(file, 0, 0, bytes as u64)
}

/// Frees every whole page after the first `kept_bytes`. They read as zeros from then on.
pub(super) fn free_pages_after(file: &File, kept_bytes: usize) -> io::Result<()> {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    fallocate(file, mode, kept_bytes as u64, file.metadata()?.len())
}

fn fallocate(file: &File, mode: libc::c_int, start: u64, bytes: u64) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    checked(unsafe { libc::fallocate(file.as_raw_fd(), mode, start as _, bytes as _) })
}

pub(super) fn free_bytes(directory: &File) -> io::Result<u64> {
    // SAFETY: all zeros is a valid `statvfs`, and it is valid for the call to write to.
    let usage = unsafe {
        let mut usage: libc::statvfs = mem::zeroed();
        checked(libc::fstatvfs(directory.as_raw_fd(), &raw mut usage))?;
        usage
    };
    // A tmpfs mounted with no limit reports no blocks at all.
    Ok(if usage.f_blocks == 0 { u64::MAX } else { usage.f_bavail.saturating_mul(usage.f_frsize) })
}

pub(super) fn is_ours(file: &Metadata) -> bool {
    // SAFETY: the call takes nothing and cannot fail.
    file.is_file() && file.uid() == unsafe { libc::geteuid() }
}

fn checked(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
