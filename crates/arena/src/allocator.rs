//! Tunes the C library's allocator for a daemon whose memory should stay flat.

/// Left alone, glibc learns to keep buffers as large as the largest that was freed, and does so for
/// each thread. A few large values would then cost the daemon tens of megabytes for good.
pub fn return_large_buffers_to_os() {
    // SAFETY: the calls take no pointer, and lock what they change.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}
