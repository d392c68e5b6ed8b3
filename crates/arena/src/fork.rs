//! Detects a fork, without a system call for each check.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

static GENERATION: AtomicU64 = AtomicU64::new(0);

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Relaxed);
}

/// A number that is higher in a forked child than it was in its parent.
#[inline]
pub fn fork_generation() -> u64 {
    // This is not a `Once`, because a fork could leave that locked. Registering twice is harmless.
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.load(Acquire) {
        // SAFETY: the handler only adds to an atomic, which a forked child may do.
        let status = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        REGISTERED.store(status == 0, Release);
    }
    GENERATION.load(Relaxed)
}
