//! One mapped file in `/dev/shm`.
//!
//! `shared_memory` creates, owns and removes the daemon's files. It cannot reserve pages, map
//! read-only or align a mapping for huge pages, so `libc` does those.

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
/// Linux has it from 6.1 on, and `libc` names it only for glibc.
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
    /// Present in the daemon, where it removes the file. Its own mapping goes unused.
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

    /// With small pages, most hits begin by missing the TLB. `/dev/shm` seldom gives huge ones by
    /// itself, but it turns a range that has any page into one on request, for all who map it.
    fn ask_for_huge_pages(&self) -> io::Result<()> {
        for offset in (0..self.bytes / HUGE_PAGE_BYTES).map(|page| page * HUGE_PAGE_BYTES) {
            fallocate(&self.file, 0, offset as u64, 1)?;
            // SAFETY: the range lies in this mapping, and the call keeps its contents.
            let status = unsafe {
                libc::madvise(self.start.as_ptr().byte_add(offset), HUGE_PAGE_BYTES, MADV_COLLAPSE)
            };
            // An old kernel, one told not to, or no huge page to spare: small ones do the rest.
            if checked(status).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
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
    pub fn repair(&self) -> io::Result<bool> {
        if !self.guard.as_ref().is_some_and(Guard::take_severed) {
            return Ok(false);
        }
        let reserved = reserve(&self.file, self.bytes);
        // Mapped again even if the file is still short: the next fault then brings another try.
        // SAFETY: the range is this mapping's own, and its atomics may change at any time.
        unsafe { map(self.start, &self.file, self.bytes, Access::ReadWrite) }?;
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
        // SAFETY: the range is this mapping's own, and every view of it has been dropped.
        unsafe { libc::munmap(self.start.as_ptr(), self.bytes) };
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

/// Maps a file at a multiple of the huge page size, which the kernel does not do unasked.
fn map_aligned(file: &File, bytes: usize, access: Access) -> io::Result<NonNull<c_void>> {
    let room_bytes = bytes.next_multiple_of(HUGE_PAGE_BYTES) + HUGE_PAGE_BYTES;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: with no address given, the kernel picks a range that is not in use. The later calls
    // replace and unmap parts of that range alone, which nothing else knows of.
    unsafe {
        let room = mapped(libc::mmap(ptr::null_mut(), room_bytes, libc::PROT_NONE, flags, -1, 0))?;
        let before = room.addr().get().next_multiple_of(HUGE_PAGE_BYTES) - room.addr().get();
        let start = map(room.byte_add(before), file, bytes, access).inspect_err(|_| {
            libc::munmap(room.as_ptr(), room_bytes);
        })?;
        let end = before + bytes.next_multiple_of(libc::sysconf(libc::_SC_PAGESIZE) as usize);
        libc::munmap(room.as_ptr(), before);
        libc::munmap(room.byte_add(end).as_ptr(), room_bytes - end);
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
    // SAFETY: the caller answers for the address, and the descriptor is open.
    mapped(unsafe { libc::mmap(at.as_ptr(), bytes, protection, flags, file.as_raw_fd(), 0) })
}

fn mapped(start: *mut c_void) -> io::Result<NonNull<c_void>> {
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
            let [ours, theirs] = [created, opened].map(|it| Arc::new(it).words());
            assert!([&ours, &theirs].iter().all(|it| it.as_ptr().addr() % HUGE_PAGE_BYTES == 0));
            assert!(theirs.iter().all(|word| word.load(Relaxed) == 0));
            ours[bytes / WORD_BYTES - 1].store(7, Relaxed);
            assert_eq!(theirs.last().map(|word| word.load(Relaxed)), Some(7));
        }
    }
}
