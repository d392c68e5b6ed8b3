//! Wakes a Python caller through a file descriptor, which threads and event loops can all wait for.

use std::{
    os::fd::{AsRawFd, OwnedFd, RawFd},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Wake,
};

use rustix::event::{EventfdFlags, eventfd};

/// Thousands of tasks may wait at once. This limit leaves the program enough file descriptors for
/// its queries.
const MAX_WAKEUP_FDS: usize = 128;

static OPEN_WAKEUP_FDS: AtomicUsize = AtomicUsize::new(0);

/// An eventfd that becomes readable when the call's waker is woken.
pub struct WakeupFd(OwnedFd);

impl WakeupFd {
    /// Returns `None` if the limit has been reached, or no descriptor can be opened.
    pub fn new() -> Option<Arc<Self>> {
        if OPEN_WAKEUP_FDS.load(Relaxed) >= MAX_WAKEUP_FDS {
            return None;
        }
        let file = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
        OPEN_WAKEUP_FDS.fetch_add(1, Relaxed);
        Some(Arc::new(Self(file)))
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn reset(&self) {
        // The read fails only if the counter is already zero.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl Wake for WakeupFd {
    fn wake(self: Arc<Self>) {
        // The write fails only if the counter is full, and then the descriptor is already readable.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

impl Drop for WakeupFd {
    fn drop(&mut self) {
        OPEN_WAKEUP_FDS.fetch_sub(1, Relaxed);
    }
}
