//! Stops the client's background thread from receiving the host program's signals.

use std::{mem, ptr};

/// Runs `spawn` with signals blocked, so a thread that it starts inherits that mask and receives
/// only the faults that it causes itself. The host's signal handlers then run on the host's own
/// threads, and the new thread cannot kill the process with SIGPIPE by writing to a closed socket.
pub fn without_signals<T>(spawn: impl FnOnce() -> T) -> T {
    struct Restore(libc::sigset_t);

    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the set was filled in by the call that changed the mask.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.0, ptr::null_mut()) };
        }
    }

    // SAFETY: all zeros is a valid `sigset_t`, and every pointer is to a live one.
    let _restore = unsafe {
        let (mut blocked, mut before): (libc::sigset_t, libc::sigset_t) = mem::zeroed();
        libc::sigfillset(&raw mut blocked);
        for fault in [libc::SIGBUS, libc::SIGSEGV, libc::SIGILL, libc::SIGFPE] {
            libc::sigdelset(&raw mut blocked, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const blocked, &raw mut before);
        Restore(before)
    };
    spawn()
}
