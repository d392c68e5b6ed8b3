//! Tunes the C library's allocator for a daemon whose memory should stay flat.

/// Sets constant mmap and trim thresholds in glibc. By default glibc raises them to suit the
/// largest buffer that was freed, and then keeps such buffers for each thread. A few large values
/// would permanently cost the daemon tens of megabytes.
pub fn return_large_buffers_to_os() {
    // SAFETY: the calls take no pointer, and lock what they change.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}
