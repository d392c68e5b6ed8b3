//! One mapped file in `/dev/shm`.
//!
//! The `shared_memory` crate creates, owns and removes the daemon's files. It cannot reserve memory
//! pages, map read-only or align a mapping for huge pages, so those steps use `libc`.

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

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Available from Linux 6.1. It is defined here because the `libc` crate has it only for glibc.
const MADV_COLLAPSE: libc::c_int = 25;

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
    /// Set only in the daemon, where dropping it removes the file. The mapping that `Shmem` makes
    /// for itself is not used.
    _created: Option<Shmem>,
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
        let start = map_aligned(&file, bytes, Access::ReadWrite)?;
        let this = Self { start, bytes, file, guard: None, on_drop: None, _created: Some(created) };
        this.ask_for_huge_pages()?;
        reserve(&this.file, bytes)?;
        Ok(this)
    }

    /// Asks the kernel for huge pages, because with small memory pages most hits start with a TLB
    /// miss. `/dev/shm` rarely uses huge pages by default. But `MADV_COLLAPSE` turns any range with
    /// at least one allocated page into a huge page, for every process that maps it.
    fn ask_for_huge_pages(&self) -> io::Result<()> {
        for offset in (0..self.bytes / HUGE_PAGE_BYTES).map(|page| page * HUGE_PAGE_BYTES) {
            fallocate(&self.file, 0, offset as u64, 1)?;
            // SAFETY: the range lies in this mapping, and the call keeps its contents.
            let status = unsafe {
                libc::madvise(self.start.as_ptr().byte_add(offset), HUGE_PAGE_BYTES, MADV_COLLAPSE)
            };
            // The kernel is too old, has huge pages disabled, or has none free. Use small pages for
            // the rest.
            if check_status(status).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
                break;
            }
        }
        Ok(())
    }

    /// Maps `bytes` of an existing file, or all of it.
    pub fn open(name: &str, access: Access, bytes: Option<usize>) -> io::Result<Self> {
        let file = open(name, access)?;
        let bytes = bytes.unwrap_or(file.metadata()?.len() as usize);
        let start = map_aligned(&file, bytes, access)?;
        Ok(Self { start, bytes, file, guard: None, on_drop: None, _created: None })
    }

    /// Installs a SIGBUS guard, so that truncating the file cannot kill this process.
    pub fn guarded(mut self) -> io::Result<Self> {
        // SAFETY: this is a whole mapping, seen only through `words`; `drop` ends the guard first.
        self.guard = Some(unsafe { Guard::new(self.start.as_ptr(), self.bytes) }?);
        Ok(self)
    }

    pub fn on_drop(mut self, cleanup: fn(&File) -> io::Result<()>) -> Self {
        self.on_drop = Some(cleanup);
        self
    }

    pub fn words(self: Arc<Self>) -> Words {
        let words = NonNull::slice_from_raw_parts(self.start.cast(), self.bytes / WORD_BYTES);
        // SAFETY: the mapping is page-aligned and lives as long as `self`. The only read-only one
        // goes to a `Segment`, which makes only relaxed loads.
        unsafe { Words::mapped(words, self) }
    }

    /// If the guard had to replace this writable mapping, restores the file and maps it again.
    pub fn repair(&self) -> io::Result<bool> {
        if !self.guard.as_ref().is_some_and(Guard::take_replaced) {
            return Ok(false);
        }
        let reserved = reserve(&self.file, self.bytes);
        // Map the file again even if it is still too short. The next SIGBUS then leads to another
        // repair.
        // SAFETY: the range is this mapping's own, and its atomics may change at any time.
        unsafe { map(self.start, &self.file, self.bytes, Access::ReadWrite) }?;
        reserved.map(|()| true)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.guard = None;
        if let Some(cleanup) = self.on_drop {
            // There is no caller to report an error to, and the file is removed next in any case.
            let _ = cleanup(&self.file);
        }
        // SAFETY: the range is this mapping's own, and every view of it has been dropped.
        unsafe { libc::munmap(self.start.as_ptr(), self.bytes) };
    }
}

pub(super) fn open(name: &str, access: Access) -> io::Result<File> {
    File::options()
        .read(true)
        .write(access == Access::ReadWrite)
        // Any user can create a symlink or a FIFO in that directory.
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(format!("{DIRECTORY}/{name}"))
}

/// Maps a file at an address that is a multiple of the huge page size. The kernel does not do that
/// by default, so this reserves a larger range and trims it.
fn map_aligned(file: &File, bytes: usize, access: Access) -> io::Result<NonNull<c_void>> {
    let reserved_bytes = bytes.next_multiple_of(HUGE_PAGE_BYTES) + HUGE_PAGE_BYTES;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: with no address given, the kernel picks a range that is not in use. The later calls
    // replace and unmap parts of that range alone, which nothing else knows of.
    unsafe {
        let reserved =
            check_mmap(libc::mmap(ptr::null_mut(), reserved_bytes, libc::PROT_NONE, flags, -1, 0))?;
        let before =
            reserved.addr().get().next_multiple_of(HUGE_PAGE_BYTES) - reserved.addr().get();
        let start = map(reserved.byte_add(before), file, bytes, access).inspect_err(|_| {
            libc::munmap(reserved.as_ptr(), reserved_bytes);
        })?;
        let end = before + bytes.next_multiple_of(libc::sysconf(libc::_SC_PAGESIZE) as usize);
        libc::munmap(reserved.as_ptr(), before);
        libc::munmap(reserved.byte_add(end).as_ptr(), reserved_bytes - end);
        Ok(start)
    }
}

/// # Safety
///
/// Whatever is mapped at `at` is replaced.
unsafe fn map(
    at: NonNull<c_void>,
    file: &File,
    bytes: usize,
    access: Access,
) -> io::Result<NonNull<c_void>> {
    let protection = match access {
        Access::ReadOnly => libc::PROT_READ,
        Access::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
    };
    let flags = libc::MAP_SHARED | libc::MAP_FIXED;
    // SAFETY: the caller guarantees that the range may be replaced, and the descriptor is open.
    check_mmap(unsafe { libc::mmap(at.as_ptr(), bytes, protection, flags, file.as_raw_fd(), 0) })
}

fn check_mmap(start: *mut c_void) -> io::Result<NonNull<c_void>> {
    NonNull::new(start).filter(|_| start != libc::MAP_FAILED).ok_or_else(io::Error::last_os_error)
}

fn reserve(file: &File, bytes: usize) -> io::Result<()> {
    fallocate(file, 0, 0, bytes as u64)
}

/// Frees every whole memory page after the first `kept_bytes`. They read as zeros from then on.
pub(super) fn free_pages_after(file: &File, kept_bytes: usize) -> io::Result<()> {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    fallocate(file, mode, kept_bytes as u64, file.metadata()?.len())
}

fn fallocate(file: &File, mode: libc::c_int, start: u64, bytes: u64) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    check_status(unsafe { libc::fallocate(file.as_raw_fd(), mode, start as _, bytes as _) })
}

pub(super) fn free_bytes(directory: &File) -> io::Result<u64> {
    // SAFETY: all zeros is a valid `statvfs`, and it is valid for the call to write to.
    let usage = unsafe {
        let mut usage: libc::statvfs = mem::zeroed();
        check_status(libc::fstatvfs(directory.as_raw_fd(), &raw mut usage))?;
        usage
    };
    // A tmpfs mounted with no limit reports no blocks at all.
    Ok(if usage.f_blocks == 0 { u64::MAX } else { usage.f_bavail.saturating_mul(usage.f_frsize) })
}

pub(super) fn is_ours(file: &Metadata) -> bool {
    // SAFETY: the call takes nothing and cannot fail.
    file.is_file() && file.uid() == unsafe { libc::geteuid() }
}

fn check_status(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn a_file_of_any_size_is_reserved_whole_and_mapped_where_huge_pages_can_lie() {
        for bytes in [8, HUGE_PAGE_BYTES, 2 * HUGE_PAGE_BYTES + 4104] {
            let name = format!("epg-cache-test-{}-{bytes}", std::process::id());
            let created = Mapping::create(&name, bytes).unwrap();
            assert!(created.file.metadata().unwrap().blocks() * 512 >= bytes as u64);
            let opened = Mapping::open(&name, Access::ReadOnly, None).unwrap();
            let [ours, theirs] = [created, opened].map(|mapping| Arc::new(mapping).words());
            assert!(
                [&ours, &theirs].iter().all(|words| words.as_ptr().addr() % HUGE_PAGE_BYTES == 0)
            );
            assert!(theirs.iter().all(|word| word.load(Relaxed) == 0));
            ours[bytes / WORD_BYTES - 1].store(7, Relaxed);
            assert_eq!(theirs.last().map(|word| word.load(Relaxed)), Some(7));
        }
    }
}
